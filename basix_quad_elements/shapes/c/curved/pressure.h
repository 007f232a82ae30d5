// The pressure element on a curved cell, which only has other means.
// Needs ../pressure.h and boundary.h, and see element.h.

enum { BQE_CURVED_SOURCES = BQE_SOURCES };

typedef bqe_cell bqe_curved_cell;

static inline void bqe_complete_curved_cell(const bqe_boundary* boundary, bqe_curved_cell* cell)
{
  bqe_make_curved_modes(boundary, &cell->modes);
}

#define bqe_curved_sources bqe_sources
#define bqe_curved_expand bqe_expand
#define bqe_curved_expand_transposed bqe_expand_transposed
