"""Runs the real engine in several processes, with each choice of order, pause and kill seeded.

One thread in all runs at a time. It goes on until its `agent` stops it at a step of the engine: an
access to the board, a call to the file system, or a wait. The `scheduler` then picks who is next.

    in the controller                        in each simulated process
    simulation   one seed, start to end      agent    the hooks, and the line to the scheduler
    scheduler    who runs, and the time      client   makes the calls, as a program would
    workload     which calls to make
    model        what each call may answer
"""
