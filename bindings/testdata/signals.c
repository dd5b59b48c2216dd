/*
 * A host that reads its signals from a signalfd, as OpenResty does for ngx.pipe.
 * It blocks them before it loads the library, or with the argument "late" after.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

static int (*attach)(const char *, const shdict_options *, size_t, shdict_handle *);
static int (*get_keys)(shdict_handle, int64_t, shdict_key **, int64_t *);
static shdict_handle zone;
static volatile sig_atomic_t urgent;

static void on_urgent(int sig) { urgent = sig; }

static void receive(int fd, int sig)
{
    struct pollfd ready = {.fd = fd, .events = POLLIN};
    struct signalfd_siginfo info;

    do {
        if (poll(&ready, 1, 30000) != 1) {
            fprintf(stderr, "signal %d was lost\n", sig);
            exit(1);
        }
        CHECK(read(fd, &info, sizeof info) == sizeof info);
    } while (info.ssi_signo == SIGURG && sig != SIGURG); /* Go preempts a call with it */
    CHECK((int)info.ssi_signo == sig);
}

/* A new thread's first call, with garbage enough to make the runtime start threads. */
static void *call(void *unused)
{
    sigset_t before, after;
    shdict_key *keys;
    int64_t n;

    pthread_sigmask(SIG_BLOCK, NULL, &before);
    for (int i = 0; i < 200; i++) {
        CHECK(get_keys(zone, 0, &keys, &n) == SHDICT_OK);
        free(keys);
    }
    pthread_sigmask(SIG_BLOCK, NULL, &after);
    for (int s = 1; s < NSIG; s++) {
        CHECK(sigismember(&before, s) == sigismember(&after, s));
    }
    return unused;
}

int main(int argc, char **argv)
{
    const int wanted[] = {SIGCHLD, SIGPROF, SIGSTKFLT, SIGRTMIN, SIGPIPE, SIGURG, SIGUSR1, SIGTERM};
    const int count = sizeof wanted / sizeof *wanted, late = argc > 2;
    sigset_t set;

    signal(SIGURG, on_urgent);
    sigemptyset(&set);
    for (int i = 0; i < count; i++) {
        sigaddset(&set, wanted[i]);
    }
    int fd = signalfd(-1, &set, 0);
    if (!late) {
        sigprocmask(SIG_BLOCK, &set, NULL);
        kill(getpid(), SIGCHLD); /* pending while the runtime starts */
    }
    void *library = dlopen(argv[1], RTLD_NOW);
    CHECK(library != NULL);
    *(void **)&attach = dlsym(library, "shdict_attach");
    *(void **)&get_keys = dlsym(library, "shdict_get_keys");
    CHECK(attach("dogs", NULL, 0, &zone) == SHDICT_OK);
    if (late) {
        while (!urgent) { /* the host's own handler still runs */
            kill(getpid(), SIGURG);
        }
        sigprocmask(SIG_BLOCK, &set, NULL);
    } else {
        receive(fd, SIGCHLD);
    }

    for (int round = 0; round < 10; round++) {
        pthread_t thread;

        CHECK(pthread_create(&thread, NULL, call, NULL) == 0);
        call(NULL);
        for (int i = 0; i < count; i++) {
            kill(getpid(), wanted[i]);
            receive(fd, wanted[i]);
        }
        pid_t child = fork();
        if (child == 0) {
            _exit(0);
        }
        CHECK(waitpid(child, NULL, 0) == child);
        receive(fd, SIGCHLD);
        CHECK(pthread_join(thread, NULL) == 0);
    }
    return 0;
}
