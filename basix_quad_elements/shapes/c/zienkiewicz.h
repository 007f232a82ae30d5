// The scalar element: the C twin of `polynomials` in scalar.py. Needs scalar.h, and see element.h.

enum { BQE_SOURCES = BQE_DATA };

typedef struct
{
  bqe_frame frame;
  bqe_factors factors;
} bqe_cell;

static inline void bqe_make_cell(const bqe_real* coordinate_dofs, bqe_cell* cell)
{
  bqe_make_frame(coordinate_dofs, &cell->frame);
  bqe_factorise(&cell->frame, &cell->factors);
}

#if BQE_ORDER > 2
BQE_INLINED bqe_slopes bqe_slopes_on_edge(const bqe_lanes* dofs, int e)
{
  enum { MEANS = BQE_MOMENTS - 1 };
  const bqe_lanes* own = dofs + 3 * BQE_VERTICES + e * (MEANS + BQE_MOMENTS);
  bqe_slopes slopes = {{{0.0}}};
  for (int l = 0; l < BQE_MOMENTS; ++l)
  {
    for (int j = 0; j < 2 + MEANS; ++j)
      slopes.along[l] += bqe_rises[l][j] * (j < 2 ? dofs[3 * bqe_edges[e][j]] : own[j - 2]);
    slopes.across[l] = own[MEANS + l];
  }
  return slopes;
}
#endif

static inline void bqe_sources(const bqe_cell* cell, const bqe_lanes* dofs, bqe_lanes* restrict out)
{
  for (int v = 0; v < BQE_VERTICES; ++v)
    bqe_vertex_data(&cell->frame, v, dofs[3 * v], dofs[3 * v + 1], dofs[3 * v + 2], out);
#if BQE_ORDER > 2
  BQE_ROLLED for (int e = 0; e < BQE_VERTICES; ++e)
  {
    const bqe_slopes slopes = bqe_slopes_on_edge(dofs, e);
    bqe_edge_data(&cell->frame, e, &slopes, out);
  }
#endif
}

static inline void bqe_expand(const bqe_cell* cell, const bqe_lanes* sources, int spacing,
                              bqe_polynomial* out)
{
  bqe_solve(&cell->factors, sources, *out);
}

static inline void bqe_expand_transposed(const bqe_cell* cell, bqe_polynomial* moments,
                                         bqe_lanes* out)
{
  bqe_solve_transposed(&cell->factors, *moments, out);
}
