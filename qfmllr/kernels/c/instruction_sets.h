/* Compiles the header that KERNELS names once for each instruction set, after vector.h.
 *
 * That header has no include guard, and calls everything that it defines NAME(something).
 * CHOSEN(something) is then the variant for the instruction set that Python selected.
 */
#pragma once

#include "module.h"

#define LANES 4
#define ROWS 4
#define NAME(name) name##_plain
#include "isa.h"

#ifdef __x86_64__
#include <immintrin.h>

#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define BEGIN_TARGET(isa) \
    PRAGMA(clang attribute push(__attribute__((target(isa))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(isa) PRAGMA(GCC push_options) PRAGMA(GCC target(isa))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

BEGIN_TARGET("avx2,fma,popcnt")
#define LANES 8
#define ROWS 4
#define NAME(name) name##_avx2
#include "isa.h"
END_TARGET

BEGIN_TARGET("avx512f,avx512dq,avx512vl,avx512bw,avx2,fma,popcnt")
#define LANES 16
#define ROWS 8
#define NAME(name) name##_avx512
#include "isa.h"
END_TARGET
#endif

#ifdef __x86_64__
#define CHOSEN(name) (level == AVX512 ? name##_avx512 : level == AVX2 ? name##_avx2 : name##_plain)
#else
#define CHOSEN(name) (name##_plain)
#endif
