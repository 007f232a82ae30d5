"""Problem classes on top of PETSc and SLEPc.

They work in the coordinates of `constraints`, in which every condition fixes whole unknowns.
"""
