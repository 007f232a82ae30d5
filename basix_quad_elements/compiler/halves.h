// An element's shape functions on the triangles that DOLFINx holds a mixed mesh in. On a half they
// are those of its whole quadrilateral. Needs the element's headers for both cell types, the
// triangle's with names that start with bqe_triangle_, and it takes the place of the others.
//
// The z coordinates of the nodes say what the triangle is part of: see
// fem/mixed_cells/split_quads.py.

#include <stdint.h>

typedef struct
{
  bqe_frame frame; // What points.h needs, with this triangle's own offsets and shifts.
  int is_half;
  bqe_cell whole;
  bqe_triangle_cell triangle;
  double signs[BQE_DOFS]; // DOLFINx sees no DoF on an edge, and so leaves these to the kernel.
} bqe_half_cell;

// The last six bits of the third z.
static inline int bqe_half_code(const bqe_real* x)
{
  const union { bqe_real real; uint32_t single; uint64_t twice; } z = {x[8]};
  return (sizeof z.real == sizeof z.single ? z.single : z.twice) % 64;
}

// The nodes on the outline of a half's quadrilateral, which are all that its functions depend on.
static inline void bqe_join_halves(const bqe_real* restrict x, int is_second,
                                   bqe_real whole[restrict][3])
{
  // The whole cell's vertex that is this triangle's first. The other two agree.
  const int tip = 3 * is_second;
  for (int k = 0; k < 2; ++k)
  {
    whole[tip][k] = x[k], whole[1][k] = x[3 + k], whole[2][k] = x[6 + k];
    whole[3 - tip][k] = x[3 * k + 2];
  }
#ifdef BQE_GEOMETRY_DEGREE
  for (int e = 0; e < 2; ++e)
    for (int j = 0; j < BQE_INNER; ++j)
      for (int k = 0; k < 2; ++k)
      {
        // This triangle's edges 2 and 1 start at its tip, where the whole cell's 2 and 3 end.
        const int node = 3 + (2 - e) * BQE_INNER + (is_second ? BQE_INNER - 1 - j : j);
        const int own = e + 2 * is_second, other = e + 2 * !is_second;
        whole[4 + own * BQE_INNER + j][k] = x[3 * node + k];

        const double start = whole[bqe_edges[other][0]][k], end = whole[bqe_edges[other][1]][k];
        const double bulge = x[3 * (2 + 2 * (e * BQE_INNER + j) + k) + 2];
        whole[4 + other * BQE_INNER + j][k]
            = start + (bqe_edge_parameters[j] * (end - start) + bulge);
      }
#endif
}

BQE_OUTLINED void bqe_make_half_cell(const bqe_real* restrict x, bqe_half_cell* restrict cell)
{
  // `reversed` has a bit for each edge of the whole cell that runs against its stored DoFs.
  const int code = bqe_half_code(x), half = code % 4, reversed = code / 4;
  cell->is_half = half > 0;
  if (cell->is_half)
  {
    bqe_real whole[BQE_NODES][3] = {{0.0}};
    bqe_join_halves(x, half == 2, whole);
    bqe_make_cell((const bqe_real*)whole, &cell->whole);
    const bqe_frame* frame = &cell->whole.frame;
    for (int n = 0; n < 3; ++n)
      for (int k = 0; k < 2; ++k)
        cell->frame.offsets[n][k] = frame->offsets[1][k] + ((double)x[3 * n + k] - x[3 + k]);
    memcpy(cell->frame.inverse, frame->inverse, sizeof frame->inverse);
  }
  else
  {
    bqe_triangle_make_cell(x, &cell->triangle);
    const bqe_triangle_frame* own = &cell->triangle.frame;
    memcpy(cell->frame.offsets, own->offsets, sizeof own->offsets);
    memcpy(cell->frame.inverse, own->inverse, sizeof own->inverse);
  }
#ifdef BQE_GEOMETRY_DEGREE
  cell->frame.is_shifted = bqe_triangle_find_shifts(x, cell->frame.shifts);
#endif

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

#undef BQE_VERTICES
#undef BQE_NODES
#undef bqe_cell
#undef bqe_make_cell
#undef bqe_function
#undef bqe_functional
#define BQE_VERTICES BQE_TRIANGLE_VERTICES
#define BQE_NODES BQE_TRIANGLE_NODES
#define bqe_cell bqe_half_cell
#define bqe_make_cell bqe_make_half_cell
#define bqe_function bqe_half_function
#define bqe_functional bqe_half_functional
