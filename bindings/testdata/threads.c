/* Threads count on one handle, and use others while they are being closed. Prints the count. */
#include <pthread.h>
#include <stdatomic.h>

#include "check.h"

enum { THREADS = 4, CLOSES = 30 };

static shdict_handle steady;
static _Atomic shdict_handle passing;
static atomic_long total;
static atomic_int done;

static void *count(void *name)
{
    shdict_handle unused;

    EXPECT(SHDICT_NO_ZONE, shdict_attach(name, NULL, 0, &unused));
    while (!done) {
        OK(shdict_incr(steady, KEY("n"), 1, 0, 0, SHDICT_INIT, NULL, NULL));
        int rc = shdict_incr(passing, KEY("n"), 1, 0, 0, SHDICT_INIT, NULL, NULL);
        CHECK(rc == SHDICT_OK || rc == SHDICT_CLOSED);
        total += 1 + (rc == SHDICT_OK);
    }
    CHECK(strstr(shdict_strerror(SHDICT_NO_ZONE), name) != NULL); /* not another thread's */
    return NULL;
}

int main(void)
{
    char names[THREADS][8] = {"ant", "bee", "cow", "doe"};
    pthread_t threads[THREADS];

    OK(shdict_attach("dogs", NULL, 0, &steady));
    for (int i = 0; i < THREADS; i++) {
        CHECK(pthread_create(&threads[i], NULL, count, names[i]) == 0);
    }
    for (int i = 0; i < CLOSES; i++) {
        shdict_handle h;
        OK(shdict_attach("dogs", NULL, 0, &h));
        passing = h;
        for (long until = total + 100; total < until;) {
            sched_yield();
        }
        OK(shdict_close(h));
    }
    done = 1;
    for (int i = 0; i < THREADS; i++) {
        CHECK(pthread_join(threads[i], NULL) == 0);
    }
    printf("%ld", (long)total);
    return 0;
}
