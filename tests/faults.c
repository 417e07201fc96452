/* Makes a local disk behave as some cluster file systems do. Load it with LD_PRELOAD. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>

int flock(int descriptor, int operation) {
    errno = ENOLCK;
    return -1;
}

/* As ROMIO does on Lustre that is mounted without locks. */
int MPI_File_write_at(void *file, long long at, void *data, int count, void *type, void *status) {
    abort();
}
