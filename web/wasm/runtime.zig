//! What the module takes from Zig's standard library: an allocator, and LZMA2.

const std = @import("std");

const heap = std.heap.wasm_allocator;
/// Holds a block's size, and keeps what follows aligned.
const header = 16;

export fn malloc(size: usize) ?[*]u8 {
    const whole = std.math.add(usize, size, header) catch return null;
    const block = heap.alignedAlloc(u8, header, whole) catch return null;
    std.mem.writeInt(usize, block[0..@sizeOf(usize)], whole, .little);
    return block.ptr + header;
}

export fn calloc(count: usize, size: usize) ?[*]u8 {
    const total = std.math.mul(usize, count, size) catch return null;
    const memory = malloc(total) orelse return null;
    @memset(memory[0..total], 0);
    return memory;
}

export fn free(memory: ?[*]u8) void {
    const block: [*]align(header) u8 = @alignCast((memory orelse return) - header);
    heap.free(block[0..std.mem.readInt(usize, block[0..@sizeOf(usize)], .little)]);
}

/// Returns whether the raw LZMA2 in `data` fills `result` exactly. `scratch` bounds the memory.
export fn unpack_lzma2(
    data: [*]const u8,
    data_size: usize,
    result: [*]u8,
    result_size: usize,
    scratch: [*]u8,
    scratch_size: usize,
) bool {
    var arena = std.heap.FixedBufferAllocator.init(scratch[0..scratch_size]);
    var input = std.io.fixedBufferStream(data[0..data_size]);
    var output = std.io.fixedBufferStream(result[0..result_size]);
    std.compress.lzma2.decompress(arena.allocator(), input.reader(), output.writer()) catch
        return false;
    return output.pos == result_size;
}
