//go:build cgo && linux

/*
 * The Go runtime starts as if the process were its own. This file gives the
 * host back what the runtime takes, and signals.c does so for signals.
 */
#include <pthread.h>
#include <sys/resource.h>

#include "private.h"

int host_forked;

static struct rlimit host_files;

static void after_fork(void) { host_forked = 1; }

/* A constructor with a priority runs before the runtime's, which has none. */
__attribute__((constructor(101))) static void before_runtime(void)
{
    getrlimit(RLIMIT_NOFILE, &host_files);
    pthread_atfork(NULL, NULL, after_fork);
}

/*
 * Go sees only the environment that the process started with. The host may have
 * set the variable since, as nginx's env directive does.
 */
const char *host_zone_dir(void) { return getenv("SHDICT_DIR"); }

/*
 * Package syscall raises the soft limit to one below the hard one, which breaks
 * a host that uses select. Any other limit is the host's own doing, and stays.
 */
void host_restore_file_limit(void)
{
    struct rlimit now;

    if (getrlimit(RLIMIT_NOFILE, &now) == 0 && now.rlim_max == host_files.rlim_max &&
        now.rlim_cur == now.rlim_max - 1) {
        setrlimit(RLIMIT_NOFILE, &host_files);
    }
}

extern uintptr_t ngx_shmtx_trylock(void *mutex) __attribute__((weak));
extern void ngx_shmtx_unlock(void *mutex) __attribute__((weak));

int host_try_lock(void *memory, size_t offset)
{
    return ngx_shmtx_trylock != NULL && ngx_shmtx_trylock((char *)memory + offset) != 0;
}

void host_unlock(void *memory, size_t offset) { ngx_shmtx_unlock((char *)memory + offset); }
