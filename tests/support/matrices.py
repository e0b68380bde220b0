from queuesight.common.sparse import Sparse


def sparse_of(dense):
    rows, columns = dense.nonzero()
    return Sparse(rows.copy(), columns.copy(), dense[rows, columns], *dense.shape)
