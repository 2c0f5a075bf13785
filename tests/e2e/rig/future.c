/* Preloaded into a program: moves its wall clock FUTURE_SECONDS ahead. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { REALTIME = 0 };

static int shifted(long call, int clock, int64_t time[2]) {
    int result = syscall(call, clock, time);
    if (result == 0 && clock == REALTIME) time[0] += atoll(getenv("FUTURE_SECONDS"));
    return result;
}

#if __SIZEOF_LONG__ == 8
int clock_gettime(int clock, int64_t time[2]) { return shifted(SYS_clock_gettime, clock, time); }
#else
int __clock_gettime64(int clock, int64_t time[2]) { return shifted(SYS_clock_gettime64, clock, time); }

/* The 32-bit call fails, as glibc's does once the time no longer fits. */
int clock_gettime(int clock, int32_t time[2]) {
    if (clock != REALTIME) return syscall(SYS_clock_gettime, clock, time);
    errno = EOVERFLOW;
    return -1;
}
#endif
