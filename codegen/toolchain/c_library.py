"""The part of the C library that symloop's code uses, for a compiler that is given no other.

Every system has these functions at run time: in libm and libc, libSystem or ucrtbase.dll.
"""

_OF_ONE_NUMBER = (
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "fabs", "floor", "ceil", "round", "rint", "trunc"),
)
_OF_TWO_NUMBERS = ("pow", "atan2", "fmod", "fmin", "fmax", "copysign", "nextafter")

# Each function's declaration, by its header and name.
_DECLARATIONS = {
    "math.h": {
        name + suffix: f"{real} {name}{suffix}({', '.join([real] * arguments)})"
        for arguments, names in enumerate((_OF_ONE_NUMBER, _OF_TWO_NUMBERS, ("fma",)), start=1)
        for name in names
        for real, suffix in (("double", ""), ("float", "f"))
    }
    | {"ldexp": "double ldexp(double, int)", "frexp": "double frexp(double, int *)"},
    "stdlib.h": {
        "malloc": "void *malloc(size_t)",
        "calloc": "void *calloc(size_t, size_t)",
        "realloc": "void *realloc(void *, size_t)",
        "free": "void free(void *)",
    },
    "string.h": {
        "memcpy": "void *memcpy(void *, const void *, size_t)",
        "memmove": "void *memmove(void *, const void *, size_t)",
        "memset": "void *memset(void *, int, size_t)",
        "strlen": "size_t strlen(const char *)",  # which clang calls in place of such a loop
        "memcmp": "int memcmp(const void *, const void *, size_t)",
    },
}
_MATH_MACROS = {
    "INFINITY": "__builtin_inff()",
    "HUGE_VAL": "__builtin_huge_val()",
    "NAN": '__builtin_nanf("")',
    **{f"{name}(x)": f"__builtin_{name}(x)" for name in ("isfinite", "isinf", "isnan", "signbit")},
}

FUNCTIONS = tuple(name for declarations in _DECLARATIONS.values() for name in declarations)


def headers() -> dict[str, str]:
    """Return the text of each header, by its name."""
    texts = {
        header: "#include <stddef.h>\n" + "".join(f"{each};\n" for each in declarations.values())
        for header, declarations in _DECLARATIONS.items()
    }
    for name, value in _MATH_MACROS.items():
        texts["math.h"] += f"#undef {name.removesuffix('(x)')}\n#define {name} {value}\n"
    return texts
