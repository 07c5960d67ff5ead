#ifndef DREAM_DEADLOCK_H
#define DREAM_DEADLOCK_H

#include <stdint.h>

typedef struct {
    uintptr_t first, stop; /* the addresses of the MPI library's code */
    int (*abort)(uintptr_t communicator, int status); /* MPI_Abort */
    uintptr_t world;                                  /* the handle of MPI_COMM_WORLD */
    void (*before_abort)(void);
    double seconds_apart;
    int looks, status;
    char message[512];
} deadlock_watch;

/* Looks at the stack at intervals. If it is inside the library so many times in a row, this writes
 * the message and ends the job with the status. */
void watch_for_deadlock(const deadlock_watch *given);
void end_deadlock_watch(void);

#endif
