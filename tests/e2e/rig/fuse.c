/* Preloaded into the daemon, this kills it at a chosen step.
 *
 * A step is a call whose effect outlasts the process: a commit, a rename, a removal, or bytes sent to a
 * meter or the broker. A kill anywhere between two steps leaves the same as one just after the first.
 * The length of the file $FUSE is the number of steps left; while it is empty, nothing happens. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

static void burn(void) {
    int saved = errno, fuse = open(getenv("FUSE"), O_WRONLY | O_CLOEXEC);
    flock(fuse, LOCK_EX);
    off_t left = lseek(fuse, 0, SEEK_END);
    if (left > 0 && ftruncate(fuse, left - 1) == 0 && left == 1)
        raise(SIGKILL);
    close(fuse);
    errno = saved;
}

#define STEP(type, name, parameters, arguments)                                \
    type name parameters {                                                     \
        type result = ((type(*) parameters)dlsym(RTLD_NEXT, #name))arguments;  \
        if (result >= 0)                                                       \
            burn();                                                            \
        return result;                                                         \
    }

STEP(int, fsync, (int file), (file))
STEP(int, fdatasync, (int file), (file))
STEP(int, rename, (const char *from, const char *to), (from, to))
STEP(int, unlink, (const char *path), (path))
STEP(ssize_t, send, (int peer, const void *bytes, size_t size, int flags), (peer, bytes, size, flags))
