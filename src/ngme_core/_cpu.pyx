"""What this processor can run."""

cdef extern from *:
    """
    #if defined(__x86_64__) && !defined(NGME_PORTABLE)
    #include <cpuid.h>

    /* Whether it has these instructions, and the system saves these registers. __builtin_cpu_supports would need a
       runtime library that Clang does not link on Windows. */
    static int ngme_supports(unsigned instructions, unsigned registers) {
        unsigned a, b, c, d, basic = bit_OSXSAVE | bit_AVX | bit_FMA;
        if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic) return 0;
        if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || (b & instructions) != instructions) return 0;
        __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
        return (a & registers) == registers;
    }
    #define NGME_HAS_AVX2 ngme_supports(bit_AVX2, 0x06)
    #define NGME_HAS_AVX512 ngme_supports(bit_AVX2 | bit_AVX512F | bit_AVX512DQ, 0xe6)
    #else
    #define NGME_HAS_AVX2 0
    #define NGME_HAS_AVX512 0
    #endif
    """
    bint HAS_AVX2 "NGME_HAS_AVX2"
    bint HAS_AVX512 "NGME_HAS_AVX512"


def builds():
    """The builds of the kernels that run here, fastest first."""
    return [name for name, runs in [("avx512", HAS_AVX512), ("avx2", HAS_AVX2), ("baseline", True)] if runs]
