//go:build cgo && linux

/*
 * Keeps the host's signals away from the Go runtime.
 *
 * The kernel gives a process's signal to any thread that does not block it. So
 * Go's threads have to block them all: nginx needs a signal to interrupt its
 * event loop, and OpenResty reads SIGCHLD from a signalfd, which works only
 * while every thread blocks it.
 *
 * Go's threads start with everything blocked, but the runtime then unblocks
 * SIGCHLD, SIGPROF, SIGURG, SIGSTKFLT and SIGRTMIN in each of them, and in each
 * thread of the host that calls in. It offers no hook after that point. So each
 * such thread sends itself a SIGURG beforehand. That arrives at the instant of
 * the unblocking, ahead of any signal of the process, and its handler returns
 * to a mask in which they are all blocked again.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <ucontext.h>
#include <unistd.h>

#include "private.h"

#pragma GCC visibility push(hidden)
#include "_cgo_export.h"
int __wrap_pthread_create(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);
#pragma GCC visibility pop
int __real_pthread_create(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);

/* The kernel ends a process whose thread has a fault's signal blocked. */
static const int faults[] = {SIGILL, SIGTRAP, SIGBUS, SIGFPE, SIGSEGV};

static int loading; /* between the two constructors below */
static sigset_t host_mask;
static struct sigaction host_sigpipe, host_sigurg, go_sigurg;

THREAD_LOCAL char host_thread_bound;
static THREAD_LOCAL volatile sig_atomic_t reblock;

static void unblock_faults(sigset_t *mask)
{
    for (size_t i = 0; i < sizeof faults / sizeof *faults; i++) {
        sigdelset(mask, faults[i]);
    }
}

static void on_sigurg(int sig, siginfo_t *info, void *context)
{
    if (reblock) {
        int saved = errno;
        sigset_t *mask = &((ucontext_t *)context)->uc_sigmask;

        /* Not sigfillset: the kernel's mask is shorter than a sigset_t. libc refuses its own. */
        for (int s = 1; s < NSIG; s++) {
            sigaddset(mask, s);
        }
        unblock_faults(mask);
        reblock = 0;
        errno = saved;
    } else if (info->si_code == SI_TKILL && info->si_pid == getpid()) {
        go_sigurg.sa_sigaction(sig, info, context); /* the scheduler preempts a call */
    } else if (host_sigurg.sa_handler != SIG_DFL && host_sigurg.sa_handler != SIG_IGN) {
        if (host_sigurg.sa_flags & SA_SIGINFO) {
            host_sigurg.sa_sigaction(sig, info, context);
        } else {
            host_sigurg.sa_handler(sig);
        }
    }
}

/*
 * Go's handler is there by the time the runtime creates its first thread. In a
 * program, such as this package's tests, that is after the loading: the signals
 * are then Go's own, and nothing here takes effect.
 */
static void share_sigurg(void)
{
    struct sigaction ours;

    if (!loading) {
        return;
    }
    sigaction(SIGURG, NULL, &go_sigurg);
    ours = go_sigurg;
    ours.sa_sigaction = on_sigurg;
    sigaction(SIGURG, &ours, NULL);
}

/* The calling thread must have every signal blocked. */
static void request_reblock(void)
{
    struct sigaction now;

    if (sigaction(SIGURG, NULL, &now) == 0 && now.sa_sigaction == on_sigurg) {
        reblock = 1;
        raise(SIGURG);
    }
}

struct start {
    void *(*run)(void *);
    void *arg;
};

static void *start_go_thread(void *p)
{
    struct start start = *(struct start *)p;

    free(p);
    request_reblock();
    return start.run(start.arg);
}

/* The linker sends the runtime's calls of pthread_create here, and no others. */
int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attr, void *(*run)(void *),
                          void *arg)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    struct start *start = malloc(sizeof *start);

    if (start == NULL) {
        return EAGAIN;
    }
    *start = (struct start){run, arg};
    pthread_once(&once, share_sigurg);
    int err = __real_pthread_create(thread, attr, start_go_thread, start);
    if (err != 0) {
        free(start);
    }
    return err;
}

void host_bind_thread(void)
{
    sigset_t all, mask;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &mask);
    request_reblock();
    goBindThread();
    unblock_faults(&mask);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    host_thread_bound = 1;
}

/*
 * The runtime's threads inherit the mask that it starts under. A constructor
 * with a priority runs before the runtime's, which has none.
 */
__attribute__((constructor(101))) static void before_runtime(void)
{
    sigset_t all;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &host_mask);
    sigaction(SIGPIPE, NULL, &host_sigpipe);
    sigaction(SIGURG, NULL, &host_sigurg);
    loading = 1;
}

/* This one runs after the runtime's, whose object the linker is given first. */
__attribute__((constructor)) static void after_runtime(void)
{
    loading = 0;
    sigaction(SIGPIPE, &host_sigpipe, NULL);
    pthread_sigmask(SIG_SETMASK, &host_mask, NULL);
}
