/* Assertions for the C programs beside this file. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <shdict.h>

#define CHECK(cond)                                                    \
    do {                                                               \
        if (!(cond)) {                                                 \
            fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #cond); \
            exit(1);                                                   \
        }                                                              \
    } while (0)

#define EXPECT(want, call)                                                                 \
    do {                                                                                   \
        int rc_ = (call);                                                                  \
        if (rc_ != (want)) {                                                               \
            fprintf(stderr, "%s:%d: %s: %s, want " #want "\n", __FILE__, __LINE__, #call,  \
                    shdict_strerror(rc_));                                                 \
            exit(1);                                                                       \
        }                                                                                  \
    } while (0)

#define OK(call) EXPECT(SHDICT_OK, call)
#define KEY(s) s, sizeof s - 1
