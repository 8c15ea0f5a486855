// The range decoder. format/range_decoder.py is the same in Python.

#pragma once

#include "decoder.h"

enum { PRECISION = 16 };

// The string lies `offset` above the start of an interval of this `width`.
typedef struct {
  String string;
  uint64_t offset, width;
  size_t taken;  // In words of 16 bits.
  double bits_left;
} RangeDecoder;

RangeDecoder start_decoding(String string);

// A part is read in two sweeps. The first adds each symbol to its place in `symbols`. It marks the
// tables of the escapes by making them negative, and returns whether there are any.
bool read_symbols(RangeDecoder *decoder, const Program *program, int32_t *tables, int count,
                  int32_t *symbols);
// The second completes the symbols that were marked.
void read_escapes(RangeDecoder *decoder, const Program *program, const int32_t *tables, int count,
                  int32_t *symbols);

// Whether the string cannot hold what was read. Past its end, zeros would go on for ever.
static inline bool is_exhausted(const RangeDecoder *decoder) { return decoder->bits_left < 0; }

// Whether the string ends here, and as an encoder would have ended it.
bool ends_here(const RangeDecoder *decoder);

static inline uint32_t word_at(String string, size_t index) {
  const size_t at = 2 * index;
  return (at < string.length ? string.bytes[at] << 8 : 0) |
         (at + 1 < string.length ? string.bytes[at + 1] : 0);
}

// Decodes one symbol, and returns the place of its lower edge in `sums`. The search starts at
// `place`, and stays in that table, which must rise from 0 to 2^PRECISION.
static inline ptrdiff_t read_place(RangeDecoder *decoder, const int32_t *sums, ptrdiff_t place) {
  const uint64_t offset = decoder->offset, width = decoder->width;
  uint64_t below = width * sums[place] >> PRECISION, above = width * sums[place + 1] >> PRECISION;
  while (offset < below) above = below, below = width * sums[--place] >> PRECISION;
  while (offset >= above) below = above, above = width * sums[++place + 1] >> PRECISION;
  decoder->offset = offset - below;
  decoder->width = above - below;
  if (decoder->width <= 1 << PRECISION) {
    decoder->offset = decoder->offset << PRECISION | word_at(decoder->string, decoder->taken++);
    decoder->width <<= PRECISION;
  }
  return place;
}
