//go:build cgo && linux

#include <pthread.h>
#include <string.h>

#include "private.h"

static const char *const texts[] = {
    [SHDICT_OK] = "ok",
    [SHDICT_NOT_FOUND] = "not found",
    [SHDICT_EXISTS] = "exists",
    [SHDICT_NO_MEMORY] = "no memory",
    [SHDICT_NOT_NUMBER] = "not a number",
    [SHDICT_IS_LIST] = "value is a list",
    [SHDICT_NOT_LIST] = "value not a list",
    [SHDICT_BAD_VALUE_TYPE] = "bad value type",
    [SHDICT_EMPTY_KEY] = "empty key",
    [SHDICT_KEY_TOO_LONG] = "key too long",
    [SHDICT_MISMATCH] = "mismatch",
    [SHDICT_CLOSED] = "not an open handle",
    [SHDICT_FORKED] = "libshdict was loaded before this process forked, and its Go runtime does "
                      "not survive a fork: load it only in the child",
    [SHDICT_INVALID] = "invalid argument",
    [SHDICT_NO_ZONE] = "no such zone",
    [SHDICT_PERMISSION] = "permission denied",
    [SHDICT_CORRUPT] = "the zone is damaged",
    [SHDICT_SYSTEM] = "system error",
    [SHDICT_MASTERED] = "a running master owns the zone",
    [SHDICT_BUSY] = "zone is busy",
    [SHDICT_LOCKED] = "locked",
};

struct explanation {
    int code;
    char text[];
};

/*
 * A key, not a _Thread_local buffer: Go makes this library's thread-local
 * storage static, and dlopen has very little of that to give.
 */
static pthread_key_t latest;
static int have_key;

THREAD_LOCAL char explained;

__attribute__((constructor(102))) static void make_key(void)
{
    have_key = pthread_key_create(&latest, free) == 0;
}

void explain(int code, char *text)
{
    if (have_key) {
        free(pthread_getspecific(latest));
        struct explanation *e = malloc(sizeof *e + strlen(text) + 1);
        if (e != NULL) {
            e->code = code;
            strcpy(e->text, text);
        }
        if (pthread_setspecific(latest, e) != 0) {
            free(e);
        }
    }
    free(text);
    explained = 1;
}

static const char *text_of(int code, int explain_it)
{
    if (code < 0 || (size_t)code >= sizeof texts / sizeof *texts) {
        return "unknown error";
    }
    if (explain_it && have_key) {
        const struct explanation *e = pthread_getspecific(latest);
        if (e != NULL && e->code == code) {
            return e->text;
        }
    }
    return texts[code];
}

const char *shdict_strerror(int code) { return text_of(code, code >= SHDICT_INVALID); }

const char *shdict_cause(int code) { return text_of(code, code >= SHDICT_INVALID || explained); }
