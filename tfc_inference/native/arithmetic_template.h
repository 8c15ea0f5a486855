// Defines the Arithmetic of one type of Number, under names that are its OWN.

#define Vector OWN(Vector)
#define LANES ((int)(VECTOR_BYTES / sizeof(Number)))

typedef Number Vector __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));

// Matrices are floats in both types, since those hold a 16-bit weight exactly.
INLINE Vector OWN(load)(const float *floats) {
  Vector result;
  UNROLLED for (int lane = 0; lane < LANES; lane++) result[lane] = floats[lane];
  return result;
}

// Computes so many `vectors` of channels from `output` on, at the positions from `first` on.
INLINE void OWN(block)(const Product *product, int first, int output, const int vectors) {
  const ptrdiff_t inputs = product->inputs, outputs = product->outputs, panel = inputs * PANEL;
  const float *matrix = product->matrix + output / PANEL * panel + output % PANEL;
  const Number *x = (const Number *)product->x + first * inputs;
  Vector sums[BLOCK_POSITIONS][BLOCK_VECTORS];
  UNROLLED for (int p = 0; p < BLOCK_POSITIONS; p++) {
    UNROLLED for (int v = 0; v < vectors; v++) sums[p][v] = (Vector){0};
  }
  for (const Number *end = x + inputs; x < end; x++, matrix += PANEL) {
    Vector weights[BLOCK_VECTORS];
    UNROLLED for (int v = 0; v < vectors; v++) {
      weights[v] = OWN(load)(matrix + v * LANES / PANEL * panel + v * LANES % PANEL);
    }
    UNROLLED for (int p = 0; p < BLOCK_POSITIONS; p++) {
      UNROLLED for (int v = 0; v < vectors; v++) sums[p][v] += x[p * inputs] * weights[v];
    }
  }
  const int positions = product->positions - first;
  Number *result = (Number *)product->result + first * outputs + output;
  UNROLLED for (int p = 0; p < BLOCK_POSITIONS; p++) {
    if (p == positions) break;
    UNROLLED for (int v = 0; v < vectors; v++) ((Vector *)(result + p * outputs))[v] = sums[p][v];
  }
}

static __attribute__((noinline)) TARGET void OWN(multiply)(const Product *product) {
  // The last channels come first, since their last vector may run on into the next position.
  const int step = BLOCK_VECTORS * LANES;
  for (int output = (product->outputs - 1) / step * step; output >= 0; output -= step) {
    const int vectors = (product->outputs - output + LANES - 1) / LANES;
    for (int first = 0; first < product->positions; first += BLOCK_POSITIONS) {
      // Each count gets a loop of its own, in which it is a constant.
      if (vectors >= BLOCK_VECTORS) OWN(block)(product, first, output, BLOCK_VECTORS);
      else if (vectors == 1) OWN(block)(product, first, output, 1);
#if BLOCK_VECTORS == 4
      else if (vectors == 2) OWN(block)(product, first, output, 2);
      else OWN(block)(product, first, output, 3);
#endif
    }
  }
}

// These loops are plain enough for the compiler to vectorize.
#define WITH_ONE(expression)                      \
  for (int i = 0; i < count; i++) {               \
    const Number a = x[i], b = only;              \
    (void)b, x[i] = (expression);                 \
  }
#define WITH_EACH(expression)                     \
  if (period == 1) WITH_ONE(expression)           \
  else for (; count; count -= period, x += period) { \
    for (int i = 0; i < period; i++) {            \
      const Number a = x[i], b = others[i];       \
      x[i] = (expression);                        \
    }                                             \
  }

static TARGET void OWN(apply)(StepKind step, void *numbers, int count, Operand operand) {
  Number *restrict x = numbers;
  const Number *restrict others = operand.numbers;
  const int period = operand.period;
  const Number only = others ? *others : 0;
  switch (step) {
    case ADD: WITH_EACH(a + b) break;
    case SUBTRACT: WITH_EACH(a - b) break;
    case MULTIPLY: WITH_EACH(a * b) break;
    case DIVIDE: WITH_EACH(a / b) break;
    case MINIMUM: WITH_EACH(a < b ? a : b) break;
    case MAXIMUM: WITH_EACH(a > b ? a : b) break;
    case LOOK_UP: WITH_ONE(others[a >= 0 && a < period ? (int)a : 0]) break;
    case ABSOLUTE: WITH_ONE(MATH(fabs)(a)) break;
    case SOFTSIGN: WITH_ONE(a / (1 + MATH(fabs)(a))) break;
    case FLOOR: WITH_ONE(MATH(floor)(a)) break;
  }
}

static const Arithmetic OWN(arithmetic) = {OWN(multiply), OWN(apply)};

#undef WITH_EACH
#undef WITH_ONE
#undef LANES
#undef Vector
#undef MATH
#undef OWN
#undef Number
