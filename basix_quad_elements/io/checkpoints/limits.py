"""What a checkpoint may ask of its reader. docs/reference/checkpoints.md states these limits.

Arrays are stored as they are, so the file's size bounds theirs. The limits here are for what costs
far more to build than to write down.
"""

#: Room for 250,000 groups or fields. Python needs up to 25 times as much to hold JSON.
HEADER_BYTES = 16 * 2**20
#: Levels of lists and objects in the header. Each level of a mixed element takes two.
HEADER_DEPTH = 64
#: The memory for all of a file's distinct elements, as `elements.check_descriptions` estimates it.
ELEMENT_BYTES = 512 * 2**20
#: DOLFINx takes one pass over the tags for each tag that one entity has.
TAGS_PER_ENTITY = 4096


class LimitError(ValueError):
    """The contents may be sound, but they are past a limit."""
