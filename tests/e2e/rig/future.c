/* Preloaded into a 32-bit program: moves its wall clock FUTURE_SECONDS ahead. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { REALTIME = 0 };

int __clock_gettime64(int clock, int64_t time[2]) {
    int result = syscall(SYS_clock_gettime64, clock, time);
    if (result == 0 && clock == REALTIME) time[0] += atoll(getenv("FUTURE_SECONDS"));
    return result;
}

/* The 32-bit call fails, as glibc's does once the time no longer fits. */
int clock_gettime(int clock, int32_t time[2]) {
    if (clock != REALTIME) return syscall(SYS_clock_gettime, clock, time);
    errno = EOVERFLOW;
    return -1;
}
