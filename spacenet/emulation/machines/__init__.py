"""A machine is a set of nodes with their data plane, held in this process or shared among workers."""
