// The scalar element on a curved cell. Needs ../zienkiewicz.h and scalar.h, and see element.h.

enum { BQE_CURVED_SOURCES = BQE_EQUATIONS };

typedef struct
{
  bqe_frame frame;
  bqe_elimination factors;
} bqe_curved_cell;

static inline void bqe_complete_curved_cell(const bqe_boundary* boundary, bqe_curved_cell* cell)
{
  bqe_factorise_curved(&cell->frame, boundary, &cell->factors);
}

BQE_OUTLINED void bqe_curved_sources(const bqe_curved_cell* cell, const bqe_lanes* dofs,
                                     bqe_lanes* restrict out)
{
  memset(out, 0, BQE_CURVED_SOURCES * sizeof *out);
  BQE_ROLLED for (int v = 0; v < BQE_VERTICES; ++v)
    bqe_vertex_data(&cell->frame, v, dofs[3 * v], dofs[3 * v + 1], dofs[3 * v + 2], out);
#if BQE_ORDER > 2
  BQE_ROLLED for (int e = 0; e < BQE_VERTICES; ++e)
  {
    const bqe_slopes slopes = bqe_slopes_on_edge(dofs, e);
    for (int l = 1; l < BQE_MOMENTS; ++l)
      out[BQE_EQUATION(e, l)] = slopes.along[l];
    for (int l = 0; l < BQE_MOMENTS; ++l)
      out[BQE_EQUATION(e, BQE_ORDER + l)] = slopes.across[l];
  }
#endif
}

static inline void bqe_curved_expand(const bqe_curved_cell* cell, const bqe_lanes* sources,
                                     int spacing, bqe_polynomial* out)
{
  bqe_least_solve(&cell->factors, sources, *out);
}

static inline void bqe_curved_expand_transposed(const bqe_curved_cell* cell,
                                                bqe_polynomial* moments, bqe_lanes* out)
{
  bqe_least_solve_transposed(&cell->factors, *moments, out);
}
