// All of the C library that the decoder uses. runtime.zig has these.

#pragma once

#include <stddef.h>

void *malloc(size_t size);
void *calloc(size_t count, size_t size);
void free(void *memory);
