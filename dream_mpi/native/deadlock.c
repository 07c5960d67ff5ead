/* Ends the job of a process that stays inside the MPI library;
 * engine/mpi/deadlock.py says why. The timer counts only the time in which the process computes,
 * so it never cuts a sleep or a read short. */
#define _XOPEN_SOURCE 700
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

#include "deadlock.h"

#if __has_include(<execinfo.h>)
#include <execinfo.h>
#else
static int backtrace(void **frames, int most) { return (void)frames, (void)most, 0; }
#endif

enum { MOST_FRAMES = 64 };

static deadlock_watch watch;
static int is_watching, found_in_a_row;
static struct sigaction earlier;

static void end_job(void)
{
    if (write(STDERR_FILENO, watch.message, strlen(watch.message)) > 0)
        sleep(1); /* for the launcher to pass that on */
    signal(SIGALRM, SIG_DFL);
    alarm(10); /* in case the interrupted call holds a lock that MPI_Abort needs */
    watch.before_abort();
    watch.abort(watch.world, watch.status);
    _exit(watch.status);
}

static void look(int signal_number)
{
    (void)signal_number;
    void *frames[MOST_FRAMES];
    int is_inside = 0;
    for (int count = backtrace(frames, MOST_FRAMES); count-- > 0;)
        is_inside |= (uintptr_t)frames[count] - watch.first < watch.stop - watch.first;
    found_in_a_row = is_inside ? found_in_a_row + 1 : 0;
    if (found_in_a_row >= watch.looks)
        end_job();
}

static void set_timer(double seconds)
{
    const long microseconds = (long)(1e6 * seconds);
    struct timeval every = {microseconds / 1000000, microseconds % 1000000};
    setitimer(ITIMER_VIRTUAL, &(struct itimerval){every, every}, NULL);
}

void watch_for_deadlock(const deadlock_watch *given)
{
    void *frame;
    if (is_watching || given->first == given->stop)
        return;
    backtrace(&frame, 1); /* which loads the unwinder, as a signal handler must not */
    watch = *given;
    found_in_a_row = 0;
    struct sigaction action = {.sa_handler = look, .sa_flags = SA_RESTART};
    sigaction(SIGVTALRM, &action, &earlier);
    set_timer(watch.seconds_apart);
    is_watching = 1;
}

void end_deadlock_watch(void)
{
    if (!is_watching)
        return;
    set_timer(0);
    signal(SIGVTALRM, SIG_IGN); /* which discards one that is on its way */
    sigaction(SIGVTALRM, &earlier, NULL);
    is_watching = 0;
}
