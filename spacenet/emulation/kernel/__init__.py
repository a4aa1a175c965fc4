"""The only code that calls the kernel: netlink, tc, namespaces, scheduling and limits."""
