/* Lists that grow, and a numbering of sequences, for kernels whose sizes are not known beforehand.
 *
 * Their memory belongs to a Pool. `fail` jumps back to the pool's setjmp, so that the code
 * between needs no checks, and `release` frees everything either way.
 */
#pragma once

#include <setjmp.h>

#include "common.h"

enum { NO_MEMORY = INT32_MIN, MOST_LISTS = 48, MOST_BYTES = INT32_MAX };

typedef struct {
    void *blocks[MOST_LISTS];
    int count, failure;
    jmp_buf escape;
} Pool;

static _Noreturn void fail(Pool *pool, int failure) {
    pool->failure = failure;
    longjmp(pool->escape, 1);
}

static void release(Pool *pool) {
    while (pool->count) free(pool->blocks[--pool->count]);
}

/* A list starts as all zeros. Pointers into it are valid only until it next grows. */
#define LIST(Type) \
    struct { \
        Type *at; \
        idx size, room; \
    }
typedef LIST(int32_t) Integers;

/* Move `block`, which may be NULL, to one with room for `wanted` items or more. */
static void *enlarged(Pool *pool, void *block, idx *room, idx wanted, idx item_bytes) {
    int slot = 0;
    while (slot < pool->count && pool->blocks[slot] != block) slot++;
    if (slot == MOST_LISTS || wanted > MOST_BYTES / item_bytes) fail(pool, NO_MEMORY);
    *room = MAX(2 * wanted, 256);
    if (!(block = realloc(block, *room * item_bytes))) fail(pool, NO_MEMORY);
    pool->blocks[slot] = block;
    pool->count = MAX(pool->count, slot + 1);
    return block;
}

#define RESERVE(pool, list, wanted) \
    do { \
        if ((wanted) > (list).room) \
            (list).at = enlarged(pool, (list).at, &(list).room, wanted, sizeof *(list).at); \
    } while (0)

#define APPEND(pool, list, ...) \
    do { \
        __typeof__(*(list).at) item_ = __VA_ARGS__; \
        RESERVE(pool, list, (list).size + 1); \
        (list).at[(list).size++] = item_; \
    } while (0)

/* Numbers sequences of integers from 0, as they are first seen. It starts as all zeros. */
typedef struct {
    int32_t first, length;
    uint32_t hash;
} Key;
typedef struct {
    LIST(Key) keys;
    Integers values, slots;
} Numbering;

static const int32_t *key_of(const Numbering *numbering, int32_t number) {
    return numbering->values.at + numbering->keys.at[number].first;
}

/* The slots are a hash table of numbers, with -1 where it is empty, and at most half full. */
static void rehash(Pool *pool, Numbering *numbering) {
    idx size = MAX(4 * numbering->slots.size, 512);
    RESERVE(pool, numbering->slots, size);
    numbering->slots.size = size;
    memset(numbering->slots.at, -1, size * sizeof(int32_t));
    for (idx number = 0; number < numbering->keys.size; number++) {
        idx slot = numbering->keys.at[number].hash & (size - 1);
        while (numbering->slots.at[slot] >= 0) slot = (slot + 1) & (size - 1);
        numbering->slots.at[slot] = number;
    }
}

static int32_t number_of(Pool *pool, Numbering *numbering, const int32_t *key, idx length) {
    if (2 * numbering->keys.size >= numbering->slots.size) rehash(pool, numbering);
    uint64_t mixed = length;
    for (idx i = 0; i < length; i++) mixed = (mixed + (uint32_t)key[i]) * 0x9e3779b97f4a7c15u;
    uint32_t hash = mixed >> 32;
    idx mask = numbering->slots.size - 1, slot = hash & mask;
    for (int32_t number; (number = numbering->slots.at[slot]) >= 0; slot = (slot + 1) & mask) {
        Key known = numbering->keys.at[number];
        if (known.hash == hash && known.length == length &&
            !memcmp(key_of(numbering, number), key, length * sizeof *key))
            return number;
    }
    APPEND(pool, numbering->keys, {numbering->values.size, length, hash});
    RESERVE(pool, numbering->values, numbering->values.size + length);
    for (idx i = 0; i < length; i++) numbering->values.at[numbering->values.size++] = key[i];
    return numbering->slots.at[slot] = numbering->keys.size - 1;
}
