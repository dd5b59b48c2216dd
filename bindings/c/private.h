/* What the library's C and Go halves share, and nobody else sees. */
#ifndef SHDICT_PRIVATE_H
#define SHDICT_PRIVATE_H

#include <stdlib.h>

#include "nginx.h"

/* cgo can write const into a prototype only by way of a typedef. */
typedef const char const_char;
typedef const shdict_value const_value;
typedef const shdict_options const_options;
typedef const ngx_shdict_request const_request;
typedef const ngx_shdict_native const_native;

#pragma GCC visibility push(hidden)

/* Set in the child of a fork, where Go code must never run. */
extern int host_forked;

/* Go has made the library's thread-local storage static already, and this is the fast way to it. */
#define THREAD_LOCAL __attribute__((tls_model("initial-exec"))) _Thread_local

/* Set once the calling thread has been through host_bind_thread. */
extern THREAD_LOCAL char host_thread_bound;

/* Makes a thread's first call into Go, and keeps that from changing its signal mask. */
void host_bind_thread(void);

void host_restore_file_limit(void);

/* $SHDICT_DIR as it is now, or NULL. */
const char *host_zone_dir(void);

/* nginx's functions for the mutex of its shared memory. In any other host, no mutex can be had. */
int host_try_lock(void *memory, size_t offset);
void host_unlock(void *memory, size_t offset);

/* Set by explain, and cleared as each call begins. */
extern THREAD_LOCAL char explained;

/* Takes text, from malloc, as the calling thread's explanation of code. */
void explain(int code, char *text);

#pragma GCC visibility pop

#endif
