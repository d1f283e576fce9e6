"""Wind farms: their output, their derivatives and the option to build one."""
