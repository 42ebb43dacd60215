"""A communicator that tells of its collectives."""

COLLECTIVES = [
    "Allgather",
    "Allgatherv",
    "Gatherv",
    "Gather",
    "Bcast",
    "Reduce",
    "Allreduce",
    "Exscan",
    "Alltoall",
    "Alltoallv",
    "Barrier",
    "Split",
]
PICKLED = ["allreduce", "bcast", "gather", "allgather"]


def watched(comm, before):
    """The communicator, with a function that runs before each of its collectives."""

    def wrapped(name):
        def collective(self, *arguments, **options):
            before(name, arguments)
            return getattr(comm, name)(*arguments, **options)

        return collective

    return type("Watched", (type(comm),), {name: wrapped(name) for name in COLLECTIVES + PICKLED})(comm)
