// A file for gcc to compile: a few containers, each made for ten types, and a calculator that uses them.
#include <ctype.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static uint64_t seed = 1;

static uint64_t next_random(void) {
  seed ^= seed << 13;
  seed ^= seed >> 7;
  return seed ^= seed << 17;
}

#define CONTAINERS(T, name)                                                                     \
  struct name##_vector { T *items; size_t length, capacity; };                                  \
  void name##_push(struct name##_vector *vector, T item) {                                      \
    if (vector->length == vector->capacity) {                                                   \
      vector->capacity = vector->capacity * 2 + 8;                                              \
      vector->items = realloc(vector->items, vector->capacity * sizeof(T));                     \
    }                                                                                           \
    vector->items[vector->length++] = item;                                                     \
  }                                                                                             \
  void name##_sort(T *items, ptrdiff_t count) {                                                 \
    while (count > 8) {                                                                         \
      T pivot = items[count / 2];                                                               \
      ptrdiff_t low = 0, high = count - 1;                                                      \
      while (low <= high) {                                                                     \
        while (items[low] < pivot) low++;                                                       \
        while (items[high] > pivot) high--;                                                     \
        if (low > high) break;                                                                  \
        T held = items[low];                                                                    \
        items[low++] = items[high];                                                             \
        items[high--] = held;                                                                   \
      }                                                                                         \
      name##_sort(items, high + 1);                                                             \
      items += low;                                                                             \
      count -= low;                                                                             \
    }                                                                                           \
    for (ptrdiff_t i = 1, j; i < count; i++) {                                                  \
      T held = items[i];                                                                        \
      for (j = i; j > 0 && items[j - 1] > held; j--) items[j] = items[j - 1];                   \
      items[j] = held;                                                                          \
    }                                                                                           \
  }                                                                                             \
  struct name##_node { T key; int height; struct name##_node *child[2]; };                      \
  static int name##_height(const struct name##_node *node) { return node ? node->height : 0; }  \
  static struct name##_node *name##_measure(struct name##_node *node) {                         \
    int left = name##_height(node->child[0]), right = name##_height(node->child[1]);            \
    node->height = 1 + (left > right ? left : right);                                           \
    return node;                                                                                \
  }                                                                                             \
  static struct name##_node *name##_rotate(struct name##_node *node, int side) {                \
    struct name##_node *top = node->child[side];                                                \
    node->child[side] = top->child[!side];                                                      \
    top->child[!side] = name##_measure(node);                                                   \
    return name##_measure(top);                                                                 \
  }                                                                                             \
  struct name##_node *name##_insert(struct name##_node *node, T key) {                          \
    if (!node) {                                                                                \
      node = calloc(1, sizeof *node);                                                           \
      node->key = key;                                                                          \
    }                                                                                           \
    if (key == node->key) return name##_measure(node);                                          \
    int side = key > node->key;                                                                 \
    struct name##_node *child = node->child[side] = name##_insert(node->child[side], key);      \
    if (child->height - name##_height(node->child[!side]) < 2) return name##_measure(node);     \
    if (name##_height(child->child[!side]) > name##_height(child->child[side])) {               \
      node->child[side] = name##_rotate(child, !side);                                          \
    }                                                                                           \
    return name##_rotate(node, side);                                                           \
  }                                                                                             \
  void name##_multiply(size_t n, const T *a, const T *b, uint64_t *product) {                   \
    for (size_t row = 0; row < n; row++) {                                                      \
      for (size_t column = 0; column < n; column++) {                                           \
        uint64_t sum = 0;                                                                       \
        for (size_t k = 0; k < n; k++) sum += (uint64_t)a[row * n + k] * (uint64_t)b[k * n + column]; \
        product[row * n + column] = sum;                                                        \
      }                                                                                         \
    }                                                                                           \
  }                                                                                             \
  void name##_exercise(void) {                                                                  \
    struct name##_vector vector = {0};                                                          \
    struct name##_node *tree = NULL;                                                            \
    uint64_t product[100];                                                                      \
    for (int i = 0; i < 200; i++) name##_push(&vector, (T)(next_random() % 120));               \
    for (size_t i = 0; i < vector.length; i++) tree = name##_insert(tree, vector.items[i]);     \
    name##_multiply(10, vector.items, vector.items + 100, product);                             \
    name##_sort(vector.items, vector.length);                                                   \
    printf(#name " %d %d %" PRIu64 "\n", tree->height, (int)vector.items[100], product[55]);    \
  }

#define EACH_TYPE(X)                                                                            \
  X(int8_t, i8) X(uint8_t, u8) X(int16_t, i16) X(uint16_t, u16) X(int32_t, i32)                 \
  X(uint32_t, u32) X(int64_t, i64) X(uint64_t, u64) X(float, f32) X(double, f64)

EACH_TYPE(CONTAINERS)

struct parser {
  const char *at;
  struct i64_vector code;
};

enum { PUSH = 256, NEGATE };

static void parse_sum(struct parser *parser);

static bool accept(struct parser *parser, char wanted) {
  while (isspace((unsigned char)*parser->at)) parser->at++;
  return *parser->at == wanted && parser->at++;
}

static void parse_factor(struct parser *parser) {
  if (accept(parser, '(')) {
    parse_sum(parser);
    accept(parser, ')');
  } else if (accept(parser, '-')) {
    parse_factor(parser);
    i64_push(&parser->code, NEGATE);
  } else {
    char *end;
    i64_push(&parser->code, PUSH);
    i64_push(&parser->code, strtoll(parser->at, &end, 0));
    parser->at = end;
  }
}

static void parse_chain(struct parser *parser, const char *operators, void (*operand)(struct parser *)) {
  operand(parser);
  for (const char *operator = operators; *operator;) {
    if (accept(parser, *operator++)) {
      operand(parser);
      i64_push(&parser->code, operator[-1]);
      operator = operators;
    }
  }
}

static void parse_product(struct parser *parser) { parse_chain(parser, "*/%&", parse_factor); }

static void parse_sum(struct parser *parser) { parse_chain(parser, "+-|^", parse_product); }

int64_t calculate(const char *text) {
  struct parser parser = {text, {0}};
  int64_t stack[64] = {0}, *top = stack;
  parse_sum(&parser);
  for (size_t at = 0; at < parser.code.length; at++) {
    switch (parser.code.items[at]) {
      case PUSH: *++top = parser.code.items[++at]; continue;
      case NEGATE: *top = -*top; continue;
      case '+': top[-1] += *top; break;
      case '-': top[-1] -= *top; break;
      case '*': top[-1] *= *top; break;
      case '/': top[-1] /= *top; break;
      case '%': top[-1] %= *top; break;
      case '&': top[-1] &= *top; break;
      case '|': top[-1] |= *top; break;
      case '^': top[-1] ^= *top; break;
    }
    top--;
  }
  return *top;
}

int main(void) {
#define EXERCISE(T, name) name##_exercise();
  EACH_TYPE(EXERCISE)
  printf("%" PRId64 "\n", calculate("(0x1234 + 99) * -7 / 3 ^ 1000 % 37 | 5 & 4"));
}
