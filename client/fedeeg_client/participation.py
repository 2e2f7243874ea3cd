"""A site's part in one study: which computation answers which request."""

from collections.abc import Callable
from pathlib import Path

from fedeeg_client.cohort import Cohort
from fedeeg_client.custody.home import SiteHome
from fedeeg_client.learning import summaries, testing, training, validation, voting
from fedeeg_client.learning.samples import Samples
from fedeeg_client.learning.ward import Ward
from fedeeg_client.predictions import save_predictions
from fedeeg_client.private import counts
from fedeeg_client.private.noise import FREE, Charge, Noise
from fedeeg_client.profiling import portrait
from fedeeg_client.profiling.sampling import traits
from fedeeg_common.messages import requests
from fedeeg_common.messages.replies import Description, Greeting, Reply
from fedeeg_common.privacy.budget import allowances
from fedeeg_common.study import Study


class Participation:
    """Computes replies. `gate.Gate` decides whether they may leave.

    `folder` is where the site keeps this study's predictions and working files.
    """

    def __init__(
        self, study: Study, site: str, cohort: Cohort, secret: bytes, folder: Path
    ) -> None:
        self.study, self.site, self.cohort = study, site, cohort
        self._secret, self._folder = secret, folder
        self._wards: dict[tuple[int, ...], Ward] = {}
        table = bool(cohort.features)
        self._allowances = allowances(study, site, table=table) if study.private else {}

    def ward(self, request: requests.Request) -> Ward:
        """The patients as this request's model reads them."""
        shared = request.shared if isinstance(request, requests.ModelRequest) else ()
        if shared not in self._wards:
            self._wards = {shared: Ward(self.study, self.site, self.cohort, self._secret, shared)}
        return self._wards[shared]

    def answer(
        self, request: requests.Request, released: Callable[[], Description]
    ) -> tuple[Reply, Charge | None]:
        """The reply, and what it costs. `released` gives the description that already left."""
        if isinstance(request, requests.Hello):
            return Greeting(site=self.site), FREE
        if not self.study.private:
            return self._exact(request), None
        noise = Noise(self._allowances[request.kind].noise_multiplier)
        return self.noised(request, noise, released), noise.charge

    def _predict(self, request: requests.Test) -> testing.Predictions:
        predictions = testing.predict(self.ward(request), request)
        save_predictions(self._folder, request.slot, predictions.rows())
        return predictions

    def _profiled(self, ward: Ward) -> list[Samples]:
        """Everyone, or nobody if they are few or the policy of this study's home says so."""
        allowed = SiteHome(self._folder.parents[1]).policy().sends_profiles
        return ward.people if allowed and len(ward.people) >= portrait.FEWEST_PATIENTS else []

    def _profile(self, request: requests.Profile | requests.Compare) -> Reply:
        ward, representation = self.ward(request), self.study.recipe.representation
        people, n_features = self._profiled(ward), len(self.cohort.features)
        if isinstance(request, requests.Profile):
            network = ward.loaded(request.weights[0])
            return portrait.portray(people, network, self.study.recipe, n_features)
        rows = (traits(p.patient, representation, table=n_features > 0) for p in people)
        return portrait.sketch(rows, request.scale, self.study.seed)

    def _exact(self, request: requests.Request) -> Reply:
        ward = self.ward(request)
        match request:
            case requests.Describe():
                return summaries.describe(ward)
            case requests.Summarise():
                return summaries.summarise(ward, request.outer)
            case requests.Train():
                return training.train(ward, request, self._folder / "kept")
            case requests.Validate():
                return validation.validate(ward, request)
            case requests.Vote():
                return voting.vote(ward, request)
            case requests.Test():
                return self._predict(request).scores()
            case requests.Profile() | requests.Compare():
                return self._profile(request)
        raise NotImplementedError(request.kind)

    def noised(
        self, request: requests.Request, noise: Noise, released: Callable[[], Description]
    ) -> Reply:
        """The differentially private reply."""
        ward = self.ward(request)
        match request:
            case requests.Describe():
                return counts.describe(ward, noise)
            case requests.Summarise():
                return counts.summarise(ward, request.outer, noise, released())
            case requests.Train():
                from fedeeg_client.private import dp_sgd  # Opacus takes seconds to import.

                count_noise = self._allowances["describe"].noise_multiplier
                return dp_sgd.train(ward, request, noise, released(), count_noise)
            case requests.Vote():
                return counts.vote(ward, request, noise, released())
            case requests.Test():
                return counts.scores(self._predict(request), noise)
        raise NotImplementedError(f"{request.kind} has no private form")
