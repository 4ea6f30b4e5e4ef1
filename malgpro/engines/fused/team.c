/* Threads that join the caller in a job of a few microseconds. They spin briefly after each job, and then sleep.
   OpenMP would do the same, but not every compiler has it, and GCC's hangs in a forked process. */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <time.h>

#define SPIN_SECONDS 2e-4
#define STACK_BYTES (8 << 20)

static struct Team {
    pthread_mutex_t lock;
    pthread_cond_t wake;
    atomic_int busy, seats, finished, sleepers;
    int hired;
    void (*work)(void *job, int helping);
    void *job;
} team;

static void reset_team(void) { team = (struct Team){PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER}; }
__attribute__((constructor)) static void found_team(void) { reset_team(), pthread_atfork(0, 0, reset_team); }

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void *serve(void *unused) {
    for (double idle_since = now();;) {
        int seats = team.seats;
        if (seats && atomic_compare_exchange_weak(&team.seats, &seats, seats - 1)) {
            team.work(team.job, 1);
            team.finished++;
            idle_since = now();
        } else if (now() - idle_since > SPIN_SECONDS) {
            pthread_mutex_lock(&team.lock);
            team.sleepers++;
            if (!team.seats) pthread_cond_wait(&team.wake, &team.lock);
            team.sleepers--;
            pthread_mutex_unlock(&team.lock);
            idle_since = now();
        }
    }
}

static void hire(int helpers) {
    pthread_t thread;
    pthread_attr_t options;
    sigset_t all, before;
    pthread_attr_init(&options);
    pthread_attr_setstacksize(&options, STACK_BYTES);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before); /* Signals are for Python's threads. */
    while (team.hired < helpers && !pthread_create(&thread, &options, serve, 0)) team.hired++;
    pthread_sigmask(SIG_SETMASK, &before, 0);
    pthread_attr_destroy(&options);
}

/* Call work(job, helping) here and on up to `helpers` other threads. Any one call must be able to do the whole job, because the
   caller never waits for a helper that has not begun. */
static void share(void (*work)(void *, int), void *job, int helpers) {
    if (helpers < 1 || atomic_exchange(&team.busy, 1)) return work(job, 0);
    if (team.hired < helpers) hire(helpers);
    team.work = work, team.job = job, team.finished = 0;
    team.seats = helpers;
    if (team.sleepers) {
        pthread_mutex_lock(&team.lock);
        for (int i = 0; i < helpers; i++) pthread_cond_signal(&team.wake);
        pthread_mutex_unlock(&team.lock);
    }
    work(job, 0);
    const int joined = helpers - atomic_exchange(&team.seats, 0);
    for (const double since = now(); team.finished < joined;)
        if (now() - since > SPIN_SECONDS) sched_yield();
    team.busy = 0;
}
