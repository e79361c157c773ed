"""Getting pooling's kernel ready while the effects are still being estimated."""

from contextlib import suppress

import numpy as np
from scipy.sparse import eye_array

from jaxmeta.design.study_columns import Columns
from jaxmeta.equations.measures import Measure
from jaxmeta.errors import InputError
from jaxmeta.pooling.contrasts import Contrasts
from jaxmeta.pooling.fitting import prepare_kernel
from jaxmeta.pooling.options import Options


def prepare_pooling(columns: Columns, measure: Measure, options: Options) -> None:
    """Expect every cell to be estimated. Shapes are rounded up, so a few failures seldom change them."""
    trials, names = columns.trials, columns.roles.names
    labels = [
        (names[j], names[k], trials.treatments[treatment], trials.treatments[baseline])
        for j, k, treatment, baseline, *_ in columns.roles.contrasts({})
        if j == k or columns.design.terms
    ]
    targets = {label[0] for label in labels}
    external = tuple(study.name for study in trials.studies if study.external and study.name in targets)
    numbers = np.zeros(len(labels)), eye_array(len(labels), format="csr"), np.ones(len(labels), bool)
    with suppress(InputError):  # `pool` will say so
        prepare_kernel(
            Contrasts(labels, labels, *numbers, trials.treatments, external, measure, 1.0), options
        )
