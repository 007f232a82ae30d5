"""What conditions exert on a plate or a fluid, from the residual of the equations.

`shares` divides the residual among the conditions. Its work on rigid motions, in `forces`, gives
totals and moments. Its work on splines along the `chains` of a boundary gives the `densities`.
"""
