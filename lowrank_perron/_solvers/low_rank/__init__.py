"""The factored route on two axes.

A *space* holds bases of the axes, projects the operator on them, and adapts them:
`alternating` for sparse factors, and `subspace` for the rest. On either, `perron` finds
and brackets the root of an operator, and `stationary` solves a chain, with `hitting`
for its proof. `route` chooses among them.
"""
