"""Curve models whose errors follow the contract, with normal shocks or Student ones.

    y[t, i] = d + Z x[t] + season + s u(t, T)        u(t, .) = phi u(t-1, .) + eps

Each word has one meaning here.

field
    u, the standardised error of every contract on every date.
position
    Where a contract lies along the field: its expiry, or its maturity if that is constant.
distance
    Minus the log of the field's correlation between two positions. ``along`` holds some.
held, carried
    The filter holds a contract from its first quote to its last. On a date when it has no quote it
    is carried, as an entry of the state.
quiet
    A date that carries some contracts, and quotes and carries the same ones as the date before.
place
    Where a held contract is on one date: its column, or its rank among those carried.
change, listing
    What is new of a held contract: its eps, or on its first date its u.
link
    The law of one change or listing given a neighbour's. A date's density is their product.
chain
    The contracts whose changes are linked one to the next. Any other gets its neighbours' shocks.
spread
    A link of the chain after its first. Under a recursion by contract each has its own variance.
level
    The price at ``level_maturity``, whose loading on the factors is b. The shape is the rest.
marginal
    The variance of u itself.
part
    An innovation has two: the factors' move, and the errors.
recursion
    The rule by which a date's `News` moves the `Variances`.

The files, in the order in which they build on each other:

=====================================  ==========================================================
`positions`, `layout`, `gaps`          a panel as positions and links, with no long gap
`errors`, `shocks`, `recursions/`      the options, their parameters and their tables
`scan`, `kernels/`, `likelihood`       the op: its definition, its fast body, and their plumbing
`filtering`                            the likelihood of a panel, and where its filter ends
`step_law`                             the dense law of one step, for all that needs matrices
`history`, `readout`, `mixtures`       what the filter says of past dates
`next_date`                            and of the next one
`variance_noise`, `future_variances`   the variances' law after the last date
`updates`                              when a pricing path moves each contract
`states`, `residuals`, `moments`,      the abilities, which `engine` puts together
`forecasts`, `risk_neutral`, `advice`
=====================================  ==========================================================
"""
