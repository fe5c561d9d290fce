"""A bare program for any Cortex-M under QEMU, which decides at each state of a file and records what that cost."""

#: The turns of a loop of two instructions, which tells how many ticks of the timer an instruction takes.
CALIBRATION_TURNS = 50_000

LINKER_SCRIPT = """\
MEMORY {{ FLASH (rx) : ORIGIN = 0, LENGTH = {flash}K  RAM (rw) : ORIGIN = 0x20000000, LENGTH = {ram}K }}
SECTIONS {{
    .text : {{ KEEP(*(.vectors)) *(.text*) *(.rodata*) }} > FLASH
    .ARM.exidx : {{ *(.ARM.exidx*) }} > FLASH
    .data : ALIGN(4) {{ data_start = .; *(.data*) . = ALIGN(4); data_end = .; }} > RAM AT > FLASH
    .bss : {{ *(.bss*) *(COMMON) . = ALIGN(4); bss_end = .; }} > RAM
    data_image = LOADADDR(.data);
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}}
"""

SOURCE = """\
#include <stdint.h>
#include "decide.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define SYSTICK_MAX 0xFFFFFFu
#define PAINT 0xA5C3E187u

extern uint32_t data_start[], data_end[], data_image[], bss_end[], stack_top[];
static float obs[N_OBS];
static Action action[N_ACTUATORS];

/* Arm's semihosting, by which the emulator reads and writes files for the program. */
enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, READ_MODE = 1, WRITE_MODE = 5, FINISHED = 0x20026, CRASHED = 0x20023 };

static uintptr_t ask_host(uintptr_t operation, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = operation, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uintptr_t ask_host_3(uintptr_t operation, uintptr_t first, uintptr_t second, uintptr_t third)
{
    const uintptr_t arguments[] = {first, second, third};
    return ask_host(operation, (uintptr_t)arguments);
}

#define OPEN_FILE(name, mode) ask_host_3(OPEN, (uintptr_t)name, mode, sizeof name - 1)
#define TRANSFER(operation, file, array) ask_host_3(operation, file, (uintptr_t)array, sizeof array)

static void do_nothing(const float *unused_obs, Action *unused_action) { (void)unused_obs, (void)unused_action; }

static void spin(const float *unused_obs, Action *unused_action)
{
    uint32_t turns = CALIBRATION_TURNS;
    (void)unused_obs, (void)unused_action;
    __asm__ volatile(".syntax unified\\n1: subs %0, #1\\nbne 1b" : "+l"(turns) : : "cc");
}

/* Record the ticks that a call takes, and the bytes of stack that it writes to. */
static __attribute__((noipa)) void measure(void (*function)(const float *, Action *), uintptr_t file)
{
    volatile uint32_t *word, *top;
    uint32_t cost[2], start;

    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (word = top - STACK_WORDS; word < top; ++word) *word = PAINT;
    start = SYSTICK_VALUE;
    function(obs, action);
    cost[0] = (start - SYSTICK_VALUE) & SYSTICK_MAX;
    for (word = top - STACK_WORDS; word < top && *word == PAINT;) ++word;
    cost[1] = (uint32_t)(top - word) * sizeof *word;
    TRANSFER(WRITE, file, cost);
}

void reset(void)
{
    uintptr_t states, actions, costs;
    volatile uint32_t *word;

#ifdef __ARM_FP
    COPROCESSOR_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\\nisb");
#endif
    for (word = data_start; word < bss_end; ++word) *word = word < data_end ? data_image[word - data_start] : 0;
    if (stack_top - bss_end < STACK_WORDS + 64) ask_host(EXIT, CRASHED);
    SYSTICK_RELOAD = SYSTICK_MAX;
    SYSTICK_VALUE = 0;
    SYSTICK_CONTROL = 5; /* On, from the processor's clock, with no interrupt. */

    states = OPEN_FILE("states.bin", READ_MODE);
    actions = OPEN_FILE("actions.bin", WRITE_MODE);
    costs = OPEN_FILE("costs.bin", WRITE_MODE);
    measure(do_nothing, costs);
    measure(spin, costs);
    while (TRANSFER(READ, states, obs) == 0) {
        measure(decide, costs);
        TRANSFER(WRITE, actions, action);
    }
    ask_host(EXIT, FINISHED);
}

static void crash(void) { ask_host(EXIT, CRASHED); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, crash, crash}};
"""
