#include "range_decoder.h"

enum { LOW_DIGITS = 256 };

static uint32_t in_view(const RangeDecoder *decoder) {
  return word_at(decoder->string, decoder->taken - 2) << PRECISION |
         word_at(decoder->string, decoder->taken - 1);
}

RangeDecoder start_decoding(String string) {
  RangeDecoder decoder = {.string = string, .width = (uint64_t)1 << 2 * PRECISION, .taken = 2,
                          .bits_left = 8.1 * string.length + 128};
  decoder.offset = in_view(&decoder);
  return decoder;
}

bool read_symbols(RangeDecoder *decoder, const Program *program, int32_t *tables, int count,
                  int32_t *symbols) {
  const Table *all = ITEMS(Table, program, program->tables);
  const int32_t *sums = ITEMS(int32_t, program, program->sums);
  const float *bits = ITEMS(float, program, program->bits);
  RangeDecoder own = *decoder;  // A copy can stay in registers.
  bool has_escapes = false;
  for (int i = 0; i < count; i++) {
    const Table *table = &all[tables[i]];
    const int place = (int)read_place(&own, sums, table->median);
    own.bits_left -= bits[place];
    symbols[i] += table->lowest + place - table->start;
    if (place - table->start == table->size) {
      tables[i] = ~tables[i];
      has_escapes = true;
    }
  }
  *decoder = own;
  return has_escapes;
}

static int read_digit(RangeDecoder *decoder, const Program *program, const Table *table) {
  const int32_t *sums = ITEMS(int32_t, program, program->sums);
  return (int)read_place(decoder, sums, table->median) - table->start;
}

void read_escapes(RangeDecoder *decoder, const Program *program, const int32_t *tables, int count,
                  int32_t *symbols) {
  const Table *all = ITEMS(Table, program, program->tables), *end = all + program->tables.count;
  for (int i = 0; i < count; i++) {
    if (tables[i] >= 0) continue;
    const int high = read_digit(decoder, program, end - 2);
    const int distance = high * LOW_DIGITS + read_digit(decoder, program, end - 1);
    symbols[i] += distance % 2 ? -all[~tables[i]].size - 1 - distance / 2 : distance / 2;
  }
}

bool ends_here(const RangeDecoder *decoder) {
  // It ends at the point of its interval that has the fewest bytes.
  uint64_t step = (uint32_t)(decoder->offset - in_view(decoder));
  for (int bits = 24; step >= decoder->width; bits -= 8) step %= (uint64_t)1 << bits;
  return !is_exhausted(decoder) && 2 * decoder->taken >= decoder->string.length &&
         decoder->offset == step;
}
