/* Stands in for syscall(2), to refuse io_uring as many containers do. */
#include <errno.h>

long refused_syscall(long number, ...) {
    (void)number;
    errno = EPERM;
    return -1;
}
