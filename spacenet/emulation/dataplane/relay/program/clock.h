/* Reads the clock that the controller's timetables also use. The tests put a simulated one in its place. */
#pragma once

double clock_now_s(void);
