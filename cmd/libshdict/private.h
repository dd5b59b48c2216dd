/* What the library's C and Go halves share, and nobody else sees. */
#ifndef SHDICT_PRIVATE_H
#define SHDICT_PRIVATE_H

#include <stdlib.h>

#include "shdict.h"

/* cgo can write const into a prototype only by way of a typedef. */
typedef const char const_char;
typedef const shdict_value const_value;
typedef const shdict_options const_options;

#pragma GCC visibility push(hidden)

/* Set in the child of a fork, where Go code must never run. */
extern int host_forked;

/* Set once the calling thread has been through host_bind_thread. */
extern _Thread_local char host_thread_bound __attribute__((tls_model("initial-exec")));

/* Makes a thread's first call into Go, and keeps that from changing its signal mask. */
void host_bind_thread(void);

void host_restore_file_limit(void);

/* $SHDICT_DIR as it is now, or NULL. */
const char *host_zone_dir(void);

/* Takes text, from malloc, as the calling thread's explanation of code. */
void explain(int code, char *text);

#pragma GCC visibility pop

#endif
