//go:build cgo && linux

/*
 * The functions of shdict.h and nginx.h. They are C so that a forked child is turned
 * away before it enters Go, where it would wait for threads that it does not have.
 */
#include "private.h"

#pragma GCC visibility push(hidden)
#include "_cgo_export.h"
#pragma GCC visibility pop

static inline void begin_call(void)
{
    if (!host_thread_bound) {
        host_bind_thread();
    }
    explained = 0;
}

#define ENTER(call) (host_forked ? SHDICT_FORKED : (begin_call(), (call)))

int shdict_abi(void) { return SHDICT_ABI; }

void shdict_free(void *p) { free(p); }

int shdict_limit_threads(int n) { return ENTER(goLimitThreads(n)); }

int shdict_attach(const char *name, const shdict_options *options, size_t options_size,
                  shdict_handle *zone)
{
    return ENTER(goAttach(name, options, options_size, zone));
}

int shdict_create(const char *name, int64_t size, const shdict_options *options,
                  size_t options_size, shdict_handle *zone)
{
    return ENTER(goCreate(name, size, options, options_size, zone));
}

int shdict_open(const char *name, int64_t size, const shdict_options *options,
                size_t options_size, shdict_handle *zone)
{
    return ENTER(goOpen(name, size, options, options_size, zone));
}

int shdict_resize(const char *name, int64_t size, const shdict_options *options,
                  size_t options_size, int64_t *dropped)
{
    return ENTER(goResize(name, size, options, options_size, dropped));
}

int shdict_remove(const char *name, const shdict_options *options, size_t options_size)
{
    return ENTER(goRemove(name, options, options_size));
}

int shdict_close(shdict_handle zone) { return ENTER(goClose(zone)); }

/* emptied keeps the promise that spill is NULL after any failure. */
static shdict_item *emptied(shdict_item *item)
{
    if (item != NULL) {
        item->spill = NULL;
    }
    return item;
}

int shdict_get(shdict_handle zone, const char *key, size_t key_len, uint32_t opts,
               char *buf, size_t buf_size, shdict_item *item)
{
    item = emptied(item);
    return ENTER(goGet(zone, key, key_len, opts, buf, buf_size, item));
}

int shdict_set(shdict_handle zone, const char *key, size_t key_len, const shdict_value *value,
               int64_t ttl_ms, uint32_t flags, uint32_t opts, int *forcible)
{
    if (forcible != NULL) {
        *forcible = 0;
    }
    return ENTER(goSet(zone, key, key_len, value, ttl_ms, flags, opts, forcible));
}

int shdict_delete(shdict_handle zone, const char *key, size_t key_len)
{
    return ENTER(goDelete(zone, key, key_len));
}

int shdict_incr(shdict_handle zone, const char *key, size_t key_len, double delta, double init,
                int64_t init_ttl_ms, uint32_t opts, double *result, int *forcible)
{
    return ENTER(goIncr(zone, key, key_len, delta, init, init_ttl_ms, opts, result, forcible));
}

int shdict_cas(shdict_handle zone, const char *key, size_t key_len, const shdict_value *old,
               const shdict_value *value, int64_t ttl_ms, uint32_t flags, uint32_t opts)
{
    return ENTER(goCAS(zone, key, key_len, old, value, ttl_ms, flags, opts));
}

int shdict_ttl(shdict_handle zone, const char *key, size_t key_len, int64_t *ttl_ms)
{
    return ENTER(goTTL(zone, key, key_len, ttl_ms));
}

int shdict_expire(shdict_handle zone, const char *key, size_t key_len, int64_t ttl_ms)
{
    return ENTER(goExpire(zone, key, key_len, ttl_ms));
}

int shdict_touch(shdict_handle zone, const char *key, size_t key_len, int64_t ttl_ms)
{
    return ENTER(goTouch(zone, key, key_len, ttl_ms));
}

int shdict_try_lock(shdict_handle zone, const char *name, size_t name_len)
{
    return ENTER(goTryLock(zone, name, name_len));
}

int shdict_unlock(shdict_handle zone, const char *name, size_t name_len)
{
    return ENTER(goUnlock(zone, name, name_len));
}

int shdict_push(shdict_handle zone, const char *key, size_t key_len, const shdict_value *value,
                int64_t ttl_ms, uint32_t opts, int64_t *length)
{
    return ENTER(goPush(zone, key, key_len, value, ttl_ms, opts, length));
}

int shdict_pop(shdict_handle zone, const char *key, size_t key_len, uint32_t opts,
               char *buf, size_t buf_size, shdict_item *item)
{
    item = emptied(item);
    return ENTER(goPop(zone, key, key_len, opts, buf, buf_size, item));
}

int shdict_llen(shdict_handle zone, const char *key, size_t key_len, int64_t *length)
{
    return ENTER(goLLen(zone, key, key_len, length));
}

int shdict_flush_all(shdict_handle zone) { return ENTER(goFlushAll(zone)); }

int shdict_delete_prefix(shdict_handle zone, const char *prefix, size_t prefix_len, int64_t *deleted)
{
    return ENTER(goDeletePrefix(zone, prefix, prefix_len, deleted));
}

int shdict_flush_expired(shdict_handle zone, int64_t max, int64_t *freed)
{
    return ENTER(goFlushExpired(zone, max, freed));
}

int shdict_get_keys(shdict_handle zone, int64_t max, shdict_key **keys, int64_t *count)
{
    return ENTER(goGetKeys(zone, max, keys, count));
}

int shdict_capacity(shdict_handle zone, int64_t *bytes) { return ENTER(goCapacity(zone, bytes)); }

int shdict_free_space(shdict_handle zone, int64_t *bytes)
{
    return ENTER(goFreeSpace(zone, bytes));
}

int shdict_stats(shdict_handle zone, shdict_statistics *stats, size_t stats_size)
{
    return ENTER(goStats(zone, stats, stats_size));
}

int64_t *ngx_shdict_clock(void)
{
    static int64_t ms;

    return &ms;
}

int ngx_shdict_claim(const char *name, const shdict_options *options,
                     const ngx_shdict_request *request, ngx_shdict_result *result)
{
    return ENTER(goClaim(name, options, request, result));
}

int ngx_shdict_copy(const char *name, const shdict_options *options,
                    const ngx_shdict_native *native, int64_t *refused)
{
    return ENTER(goCopy(name, options, native, refused));
}

int ngx_shdict_await_followers(void) { return ENTER(goAwaitFollowers()); }

int ngx_shdict_retire(const char *dir, const char *name) { return ENTER(goRetire(dir, name)); }

int ngx_shdict_sweep(const char *dir) { return ENTER(goSweep(dir)); }
