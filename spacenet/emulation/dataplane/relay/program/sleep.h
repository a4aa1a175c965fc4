/* Decides how the relay waits between its passes over the devices. */
#pragma once

#include "transmitter.h"

struct sleeper {
    int epoll; /* This becomes readable when a device or the controller has something. */
    double oversleep_s;
    double counting_since_s, frames_counted;
    bool is_busy;
};

/* Wait until there is work. The last pass read and wrote this many frames. */
void sleep_until_work(struct sleeper *sleeper, struct traffic *traffic, int frames);
