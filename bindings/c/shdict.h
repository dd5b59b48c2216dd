/*
 * libshdict: shdict's zones for C, and for any language that can call C.
 *
 * Results   A call returns SHDICT_OK or another shdict_code, and writes its
 *           results only with SHDICT_OK. A result pointer may be NULL unless
 *           the call is pointless without it.
 * Memory    The library keeps no pointer that it is given and hands out none
 *           into a zone or into its own heap. Keys and strings are bytes with
 *           a length; nothing is NUL-terminated but names and messages.
 * Threads   Any thread may make any call, on any handle, at any time.
 *           No call may be made from a signal handler.
 * fork      The library holds a Go runtime, which starts when the library is
 *           loaded and does not survive fork. In a forked child every call on
 *           a zone returns SHDICT_FORKED. A host that forks its workers must
 *           dlopen the library in each of them, not link against it.
 * Growth    Later versions keep every name, number and layout here. They may
 *           add functions, codes, option bits, and fields at the end of a
 *           struct that is passed with its size. Treat a code that you do not
 *           know as a failure. An option that the library does not know, or
 *           that makes no sense for the call, is SHDICT_INVALID.
 */
#ifndef SHDICT_H
#define SHDICT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Rises whenever something is added to this file. */
#define SHDICT_ABI 2

enum shdict_code {
    SHDICT_OK = 0,
    SHDICT_NOT_FOUND = 1,
    SHDICT_EXISTS = 2,
    SHDICT_NO_MEMORY = 3, /* in the zone */
    SHDICT_NOT_NUMBER = 4,
    SHDICT_IS_LIST = 5,
    SHDICT_NOT_LIST = 6,
    SHDICT_BAD_VALUE_TYPE = 7,
    SHDICT_EMPTY_KEY = 8,
    SHDICT_KEY_TOO_LONG = 9, /* over 65,535 bytes */
    SHDICT_MISMATCH = 10,    /* shdict_cas found another value */
    SHDICT_CLOSED = 11,      /* not an open handle */
    SHDICT_FORKED = 12,
    SHDICT_INVALID = 13, /* a wrong argument */
    SHDICT_NO_ZONE = 14, /* not created yet, or removed since */
    SHDICT_PERMISSION = 15,
    SHDICT_CORRUPT = 16,
    SHDICT_SYSTEM = 17,   /* anything else; shdict_strerror has the cause */
    SHDICT_MASTERED = 18, /* a running shdict-master owns the zone */
    SHDICT_BUSY = 19,     /* timeout_ms ran out; the text names the process that was in the way */
    SHDICT_LOCKED = 20    /* shdict_try_lock found the lock held */
};

/* Bits for the opts arguments. Each call lists those that it takes. */
enum shdict_opt {
    SHDICT_STALE = 1 << 0,   /* read an expired entry too */
    SHDICT_ADD = 1 << 1,     /* only where the key is not live: SHDICT_EXISTS */
    SHDICT_REPLACE = 1 << 2, /* only where it is: SHDICT_NOT_FOUND */
    SHDICT_SAFE = 1 << 3,    /* evict no live entry: SHDICT_NO_MEMORY */
    SHDICT_PINNED = 1 << 4,  /* the entry is never evicted; it still expires */
    SHDICT_INIT = 1 << 5,    /* start a missing number from init */
    SHDICT_FRONT = 1 << 6,   /* at the front of a list, not its back */
    SHDICT_OWNER = 1 << 7,   /* shdict_options.owner is set */
    SHDICT_KEEP = 1 << 8,    /* a live entry keeps its pin, and its expiry and flags where given as 0 */
    SHDICT_DELETE = 1 << 9   /* delete the key in the same step: one caller gets the value */
};

enum shdict_kind {
    SHDICT_NIL = 0, /* no value; only shdict_cas takes it */
    SHDICT_STRING = 1,
    SHDICT_NUMBER = 2,
    SHDICT_BOOLEAN = 3
};

enum shdict_lru {
    SHDICT_LRU_EXACT = 0,
    SHDICT_LRU_LAZY = 1,  /* reads take no lock */
    SHDICT_LRU_S3FIFO = 2 /* likewise, and keys that are used once do not push out the others */
};

/* For shdict_options.shards: a count that suits the zone's size. */
#define SHDICT_AUTO_SHARDS UINT32_MAX

/* A handle is never 0, and a closed one does not come to mean another zone. */
typedef uint32_t shdict_handle;

/* Only the fields of the value's kind count. */
typedef struct shdict_value {
    int32_t kind;
    int32_t boolean;
    double number;
    const char *data;
    size_t len;
} shdict_value;

/*
 * What a read returns. A string lies in the caller's buffer where it fits.
 * Otherwise it lies in new memory, spill, that the caller now owns, so a read
 * never has to be repeated and a popped element is never lost. spill is NULL in
 * every other case, failures included: shdict_free(item.spill) is always right.
 */
typedef struct shdict_item {
    shdict_value value;
    uint32_t flags;
    int32_t stale;
    void *spill;
} shdict_item;

typedef struct shdict_key {
    const char *data;
    size_t len;
} shdict_key;

/* Zero is the default of every field. Only the calls that list them take mode, shards and lru. */
typedef struct shdict_options {
    const char *dir; /* the zones' folder; else $SHDICT_DIR, else /dev/shm */
    uint32_t opts;   /* SHDICT_OWNER */
    uint32_t owner;  /* trust this user's zone, beside root's and one's own */
    uint32_t mode;   /* a new zone's permissions, whatever the umask; else 0600 */
    uint32_t shards; /* parts with a lock, memory and an LRU each; else 1 */
    uint32_t lru;    /* a shdict_lru */
    /*
     * Bounds each wait for a process that is stopped in the middle of a call, here
     * and in the calls on the handle, which then give SHDICT_BUSY. Else no bound.
     */
    uint32_t timeout_ms;
} shdict_options;

typedef struct shdict_statistics {
    uint64_t capacity, shards, lazy_lru;
    uint64_t entries, expired_entries, pinned_entries; /* the first includes the others */
    uint64_t used_bytes, expired_bytes, pinned_bytes;  /* likewise */
    uint64_t free_bytes, slack_bytes, overhead_bytes;  /* with used_bytes, the capacity */
    uint64_t hits, misses, writes, evictions, expirations, refused, lock_waits, recoveries;
    uint64_t attached; /* open handles, in all processes */
    uint64_t s3fifo;
} shdict_statistics;

/* ---- The library. The first four also work in a forked child. ---- */

/* The SHDICT_ABI that the library was built with. */
int shdict_abi(void);

/*
 * The text of a code. For SHDICT_INVALID and the codes after it, the text
 * names the cause of the calling thread's latest such failure, and is valid
 * until that thread's next call.
 */
const char *shdict_strerror(int code);

/*
 * The same, but for every code: where the calling thread's latest call returned
 * code and knew more, such as why a value can never fit, the text says so.
 */
const char *shdict_cause(int code);

/* Releases a spill or a list of keys. NULL is allowed. */
void shdict_free(void *p);

/*
 * Sizes the Go runtime for a host in which at most n threads make calls at
 * once; more would take turns. The default suits one thread per CPU.
 */
int shdict_limit_threads(int n);

/* ---- Zones and handles ---- */

/*
 * Opens an existing zone. Pass &options and sizeof options, or NULL and 0.
 * A process can have 4,096 handles; one per zone is enough.
 */
int shdict_attach(const char *name, const shdict_options *options, size_t options_size,
                  shdict_handle *zone);

/*
 * Makes a zone of size bytes and attaches to it. All of its memory is reserved
 * at once. A name that is taken is SHDICT_EXISTS. options: mode, shards, lru.
 */
int shdict_create(const char *name, int64_t size, const shdict_options *options,
                  size_t options_size, shdict_handle *zone);

/*
 * shdict_attach, or shdict_create where there is no zone. An existing zone keeps
 * its own size and settings. Of processes that start together, one creates it.
 */
int shdict_open(const char *name, int64_t size, const shdict_options *options,
                size_t options_size, shdict_handle *zone);

/*
 * Gives a zone the size and settings that shdict_create would, and keeps its
 * contents; handles follow. Where they do not fit it keeps the pinned and the
 * warmest entries, and counts the live ones that it dropped. options: shards, lru.
 */
int shdict_resize(const char *name, int64_t size, const shdict_options *options,
                  size_t options_size, int64_t *dropped);

/* Deletes a zone. Its handles give SHDICT_NO_ZONE until there is another of that name. */
int shdict_remove(const char *name, const shdict_options *options, size_t options_size);

/* Detaches; the zone lives on. Calls in other threads finish or get SHDICT_CLOSED. */
int shdict_close(shdict_handle zone);

/* ---- Values. ttl_ms is in milliseconds: 0 is never, and the most is about 292 years. ---- */

/* opts: SHDICT_STALE or SHDICT_DELETE. */
int shdict_get(shdict_handle zone, const char *key, size_t key_len, uint32_t opts,
               char *buf, size_t buf_size, shdict_item *item);

/*
 * opts: SHDICT_ADD, SHDICT_SAFE, both, or SHDICT_REPLACE; and SHDICT_PINNED and SHDICT_KEEP.
 * forcible tells whether a live entry was evicted, and is written on failure too.
 */
int shdict_set(shdict_handle zone, const char *key, size_t key_len, const shdict_value *value,
               int64_t ttl_ms, uint32_t flags, uint32_t opts, int *forcible);

/* Succeeds on a missing key too. */
int shdict_delete(shdict_handle zone, const char *key, size_t key_len);

/*
 * opts: SHDICT_INIT, and with it SHDICT_PINNED. init and init_ttl_ms apply
 * where the call creates the entry, and must be 0 without SHDICT_INIT.
 */
int shdict_incr(shdict_handle zone, const char *key, size_t key_len, double delta, double init,
                int64_t init_ttl_ms, uint32_t opts, double *result, int *forcible);

/*
 * Stores value where the key holds old; else SHDICT_MISMATCH. An old of kind
 * SHDICT_NIL means a missing key. A value of that kind deletes the key, and
 * takes no ttl_ms, flags or opts. opts: SHDICT_PINNED and SHDICT_KEEP.
 */
int shdict_cas(shdict_handle zone, const char *key, size_t key_len, const shdict_value *old,
               const shdict_value *value, int64_t ttl_ms, uint32_t flags, uint32_t opts);

/* The time left: 0 for never, negative for an expired entry that is still there. */
int shdict_ttl(shdict_handle zone, const char *key, size_t key_len, int64_t *ttl_ms);

/* Sets the expiry from now. It revives an expired entry that is still there. */
int shdict_expire(shdict_handle zone, const char *key, size_t key_len, int64_t ttl_ms);

/* shdict_expire for a live key only; else SHDICT_NOT_FOUND. */
int shdict_touch(shdict_handle zone, const char *key, size_t key_len, int64_t ttl_ms);

/* ---- Named locks. A name follows the rules of a key, and has nothing to do with one. ---- */

/*
 * Takes the lock that Go's Lock does, or gives SHDICT_LOCKED, also where this handle
 * has it. It is held until shdict_unlock, shdict_close, or the end of the process or the zone.
 */
int shdict_try_lock(shdict_handle zone, const char *name, size_t name_len);

/* SHDICT_NOT_FOUND where this handle has not taken it. */
int shdict_unlock(shdict_handle zone, const char *name, size_t name_len);

/* ---- Lists of strings and numbers ---- */

/*
 * opts: SHDICT_FRONT and SHDICT_PINNED. The latter and ttl_ms apply where the
 * push creates the list. It evicts no live entry: SHDICT_NO_MEMORY.
 */
int shdict_push(shdict_handle zone, const char *key, size_t key_len, const shdict_value *value,
                int64_t ttl_ms, uint32_t opts, int64_t *length);

/* opts: SHDICT_FRONT. Popping the last element deletes the key. */
int shdict_pop(shdict_handle zone, const char *key, size_t key_len, uint32_t opts,
               char *buf, size_t buf_size, shdict_item *item);

/* 0 for a missing key. */
int shdict_llen(shdict_handle zone, const char *key, size_t key_len, int64_t *length);

/* ---- The whole zone ---- */

/* Marks every entry expired. */
int shdict_flush_all(shdict_handle zone);

/*
 * Deletes the keys that begin with prefix, and counts the live ones. It goes through
 * the whole zone while others keep working. After a failure some may be gone.
 */
int shdict_delete_prefix(shdict_handle zone, const char *prefix, size_t prefix_len, int64_t *deleted);

/* Frees up to max expired entries; 0 is all. */
int shdict_flush_expired(shdict_handle zone, int64_t max, int64_t *freed);

/* Lists up to max live keys; 0 is all. Release *keys, one block, with shdict_free. */
int shdict_get_keys(shdict_handle zone, int64_t max, shdict_key **keys, int64_t *count);

/* The declared size, and the bytes in wholly free pages. */
int shdict_capacity(shdict_handle zone, int64_t *bytes);
int shdict_free_space(shdict_handle zone, int64_t *bytes);

/* Pass sizeof *stats. Fields that this version of the library lacks become 0. */
int shdict_stats(shdict_handle zone, shdict_statistics *stats, size_t stats_size);

#ifdef __cplusplus
}
#endif

#endif
