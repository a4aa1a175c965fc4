/* Closes TAP devices in a thread of its own.
 *
 * To close one takes the kernel's RTNL lock, which others may hold for a second while a large run changes its
 * links. No frame may wait for that.
 */
#pragma once

void closer_start(void);

/* Have a device closed soon. Before `closer_start`, close it at once. */
void closer_close(int device);
