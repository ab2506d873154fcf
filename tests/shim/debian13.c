// All that Debian 13's Wine and NVK take from a newer C library than Debian 12's: the C23 names of the functions that
// parse numbers. They differ from the older ones only in accepting "0b".
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define PARSE(name) \
    __typeof__(name("", NULL, 0)) __isoc23_##name(const char *text, char **end, int base) { return name(text, end, base); }

#define SCAN(name, Source)                                        \
    int __isoc23_##name(Source source, const char *format, ...) { \
        va_list arguments;                                        \
        va_start(arguments, format);                              \
        int matched = v##name(source, format, arguments);         \
        va_end(arguments);                                        \
        return matched;                                           \
    }

PARSE(strtol)
PARSE(strtoul)
PARSE(strtoll)
PARSE(strtoull)
SCAN(sscanf, const char *)
SCAN(fscanf, FILE *)
