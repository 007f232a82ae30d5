// An element's shape functions on the triangles that DOLFINx holds a mixed mesh in. On a half they
// are those of its whole quadrilateral. Needs the element's headers for both cell types, the
// triangle's with names that start with bqe_triangle_, and it takes the place of the others.
//
// The z coordinates of the three vertices say what the triangle is part of: see fem/mixed_cells/split_quads.py.

typedef struct
{
  bqe_frame frame; // What points.h needs, with the offsets of this triangle's own three vertices.
  int is_half;
  bqe_cell whole;
  bqe_triangle_cell triangle;
  double signs[BQE_DOFS]; // DOLFINx sees no DoF on an edge, and so leaves these to the kernel.
} bqe_half_cell;

BQE_OUTLINED void bqe_make_half_cell(const bqe_real* restrict x, bqe_half_cell* restrict cell)
{
  // `reversed` has a bit for each edge of the whole cell that runs against its stored DoFs.
  const int code = (int)x[8], half = code % 4, reversed = code / 4;
  cell->is_half = half > 0;
  if (cell->is_half)
  {
    // The whole cell's vertex that is this triangle's first. The other two agree.
    const int tip = half == 2 ? 3 : 0;
    bqe_real whole[12] = {0.0};
    memcpy(whole + 3 * tip, x, 2 * sizeof *x);
    memcpy(whole + 3, x + 3, 6 * sizeof *x);
    whole[9 - 3 * tip] = x[2], whole[10 - 3 * tip] = x[5];
    bqe_make_cell(whole, &cell->whole);
    cell->frame = cell->whole.frame;
    memcpy(cell->frame.offsets[0], cell->whole.frame.offsets[tip], sizeof *cell->frame.offsets);
  }
  else
  {
    bqe_triangle_make_cell(x, &cell->triangle);
    const bqe_triangle_frame* own = &cell->triangle.frame;
    memcpy(cell->frame.offsets, own->offsets, sizeof own->offsets);
    memcpy(cell->frame.inverse, own->inverse, sizeof own->inverse);
  }

  const int edges = 3 + cell->is_half;
  for (int i = 0; i < BQE_DOFS; ++i)
    cell->signs[i] = 1.0;
  for (int e = 0; e < edges; ++e)
    for (int i = 0; i < BQE_ON_EDGE; ++i)
      if (reversed >> e & BQE_ODD_DOFS >> i & 1)
        cell->signs[edges * BQE_AT_VERTEX + e * BQE_ON_EDGE + i] = -1.0;
}

// A true triangle has fewer shape functions, of a lower degree. The rest are zero.
BQE_OUTLINED void bqe_half_function(const bqe_half_cell* cell, const bqe_lanes* stored, int spacing,
                                    bqe_polynomial* out)
{
  bqe_lanes dofs[BQE_DOFS];
  BQE_ROLLED for (int i = 0; i < BQE_DOFS; ++i)
    dofs[i] = cell->signs[i] * stored[i];
  if (cell->is_half)
    bqe_function(&cell->whole, dofs, spacing, out);
  else
  {
    bqe_triangle_polynomial own[BQE_COMPONENTS];
    bqe_triangle_function(&cell->triangle, dofs, 1, own);
    for (int c = 0; c < BQE_COMPONENTS; ++c)
    {
      memset(out[c * spacing], 0, sizeof *out);
      memcpy(out[c * spacing], own[c], BQE_TRIANGLE_USED_TERMS * sizeof(bqe_lanes));
    }
  }
}

static inline void bqe_half_functional(const bqe_half_cell* cell, bqe_polynomial* moments,
                                       bqe_row out)
{
  if (cell->is_half)
    bqe_functional(&cell->whole, moments, out);
  else
  {
    bqe_triangle_polynomial own[BQE_COMPONENTS];
    for (int c = 0; c < BQE_COMPONENTS; ++c)
      memcpy(own[c], moments[c], BQE_TRIANGLE_USED_TERMS * sizeof(bqe_lanes));
    memset(out, 0, sizeof(bqe_row));
    bqe_triangle_functional(&cell->triangle, own, out);
  }
  for (int i = 0; i < BQE_DOFS; ++i)
    ((double*)out)[i] *= cell->signs[i];
}

#define bqe_cell bqe_half_cell
#define bqe_make_cell bqe_make_half_cell
#define bqe_function bqe_half_function
#define bqe_functional bqe_half_functional
