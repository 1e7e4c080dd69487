"""Numbers that sum up an estimate or a model, whatever the partition of its mesh."""


def numbers(estimate):
    return [estimate.rate, estimate.multiplier, estimate.prefactor, *estimate.eigenvalues[:3]]


def derivative_norms(model):
    value = model.value(model.layout.vector(model.layout.normal(1)))
    return [value, model.gradient().norm(), model.hessian_action(model.layout.vector(model.layout.normal(2))).norm()]
