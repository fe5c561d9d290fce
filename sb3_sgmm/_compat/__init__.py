"""
All that serves earlier releases: their import paths, the objects that have been retired since, and their file formats.

The ``_moves_*`` files say where each released name is now, in three tables. Paths leave out ``sb3_sgmm.``.

``MODULES``
    ``"old.module": "new.module other.module"``. A name is looked for in each of these in turn.
``NAMES``
    ``"old.module:name": "new.module:new_name"``, for what was renamed, or would be mistaken for another of its name.
    ``"old.module:__main__"`` is the function that ``python -m old.module`` calls.
``MEMBERS``
    ``"new.module:Class": {"old_name": "new_name"}`` renames an attribute, also in the constructor and in pickles.
    With ``"module:function"`` in place of the new name, that function or property becomes the member.
"""

from sb3_sgmm._compat._importer import install

__all__ = ["install"]
