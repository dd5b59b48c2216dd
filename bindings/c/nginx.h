/*
 * What shdict.lua needs of the library in nginx, beside shdict.h. The two files
 * are installed together, so this is no public interface, and it may change.
 */
#ifndef SHDICT_NGINX_H
#define SHDICT_NGINX_H

#include "shdict.h"

/* For shdict_options.opts: the handle's time is *ngx_shdict_clock(). */
enum { NGX_SHDICT_CLOCK = 1 << 30 };

/* Milliseconds of CLOCK_MONOTONIC, which the caller stores before each call. */
int64_t *ngx_shdict_clock(void);

/* These two are Request and Result of package internal/adopt, and use its numbers. */
typedef struct {
    const char *site;
    int64_t size;
    uint32_t group, start, persist, was_native, wait_ms;
} ngx_shdict_request;

typedef struct {
    int32_t outcome, abandoned, emptied;
    int32_t resize; /* 0: no; 1: to no less than it has; 2: to less */
    int32_t fd;     /* for the caller to close, or -1 */
    char *note;     /* for shdict_free */
} ngx_shdict_result;

int ngx_shdict_claim(const char *name, const shdict_options *options,
                     const ngx_shdict_request *request, ngx_shdict_result *result);

/* A lua_shared_dict in nginx's own memory. See package internal/adopt/migrate. */
typedef struct {
    void *memory;
    size_t size;
    const int32_t *workers; /* the ids of the processes that still use it */
    int32_t worker_count;
    int32_t log; /* the descriptor of the new workers' log, or -1 if there is nothing to follow */
    int32_t overwrite;
} ngx_shdict_native;

/* Copies a native dict to its zone. With a log, it then follows the workers in the background. */
int ngx_shdict_copy(const char *name, const shdict_options *options,
                    const ngx_shdict_native *native, int64_t *refused);

/* Returns when all that following has ended. */
int ngx_shdict_await_followers(void);

int ngx_shdict_retire(const char *dir, const char *name);

int ngx_shdict_sweep(const char *dir);

#endif
