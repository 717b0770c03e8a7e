/* One instance of the FMU, in no particular version of the standard. A core, which is plant.c or
   sampled.c, runs the model. Nothing is global, so any number of instances can run at once. */
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined(_WIN32)
#define EXPORT __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORT __attribute__((visibility("default")))
#else
#define EXPORT
#endif

/* The statuses of both versions. */
typedef enum {
    SUCCEEDED,
    WARNED,
    DISCARDED,
    FAILED,
} Outcome;

enum {
    LONGEST_MESSAGE = 400
};

typedef struct Core Core;

typedef struct {
    double value[VARIABLES]; /* by value reference; the first is the time */
    double start[VARIABLES]; /* as they were set before the start */
    double past[VARIABLES];  /* and before initialisation, which is what the dead times hold */
    double tolerance;
    bool is_model_exchange;
    bool is_initialising;
    bool is_running;
    bool is_stale; /* what is calculated is out of date */
    bool was_set;  /* since the last step */
    Core *core;

    char message[LONGEST_MESSAGE + 1]; /* why the call in hand has not succeeded */
    void (*logger)(void);
    void *environment;
    char name[LONGEST_MESSAGE + 1];
} Instance;

/* Add text to a buffer of that length, as far as it fits. */
static void add_text(char *buffer, const char *text)
{
    size_t length = 0;
    while (buffer[length]) {
        length++;
    }
    for (; text && *text && length < LONGEST_MESSAGE; text++) {
        buffer[length++] = *text;
    }
    buffer[length] = 0;
}

/* Keep a message, in which the name stands between the two parts, and return the outcome. */
static Outcome say(Instance *m, Outcome outcome, const char *before, const char *name,
                   const char *after)
{
    m->message[0] = 0;
    add_text(m->message, before);
    add_text(m->message, name);
    add_text(m->message, after);
    return outcome;
}

static Outcome refuse(Instance *m, const char *why)
{
    return say(m, FAILED, why, "", "");
}
