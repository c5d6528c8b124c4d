// Build this with `make article`. Its numbers and figures are the notebooks'; see results.typ.
#import "results.typ": *

#let title = [\[Re\] A Variational Pseudo-Observation Guided Nudged Particle Filter]
#set document(title: title, author: "the varnpf developers")
#set page(paper: "a4", margin: (x: 2.4cm, top: 2.1cm, bottom: 2.2cm), numbering: "1")
#set text(font: "Libertinus Serif", size: 10.5pt, lang: "en", region: "gb")
#set par(justify: true, leading: 0.58em, spacing: 1em)
#set heading(numbering: "1.1")
#show heading: set block(above: 1.2em, below: 0.7em)
#show heading.where(level: 1): set text(size: 12.5pt)
#show heading.where(level: 2): set text(size: 11pt)
#show link: set text(fill: rgb("#0b5394"))
#show figure: set block(above: 1.3em, below: 1.3em)
// A floating figure must not come between a sentence and the equation that ends it.
#let together(body) = block(breakable: false, width: 100%, body)
#show figure.caption: it => align(left, text(size: 9.2pt, it))
#show figure.where(kind: table): set figure.caption(position: top)
#show table: set text(size: 9pt)
#show table: set par(justify: false)
#set table(stroke: none, inset: (x: 4.5pt, y: 2.6pt))

#let rule = table.hline(stroke: 0.7pt)
#let thin = table.hline(stroke: 0.35pt)
#let ruled(header, body, ..options) = table(
  columns: header.len(), ..options, rule, ..header.map(strong), thin, ..body.flatten(), rule,
)
#let words-first(n) = (x, y) => if x < n { left } else { right }
#let red-if(missed, body) = if missed { text(fill: rgb("#c00000"), weight: "bold")[†#body] } else { body }
#let picture(name, width, alt) = image("/figures/" + name + ".pdf", width: width, alt: alt)
#let paper-eq(number, body) = math.equation(block: true, numbering: _ => "(" + str(number) + ")", body)
#let NAMES = ("PF", "nPF", "Var-nPF")

#let edition = yaml("edition.yml")

#text(size: 9pt, tracking: 0.06em, upper[Replication · data assimilation])
#par(justify: false, text(size: 17pt, weight: "bold", title))
The varnpf developers #h(1fr) #edition.date · varnpf #edition.version

#block(fill: luma(245), inset: 9pt, radius: 2pt)[
  #set text(size: 9.5pt)
  *Abstract.* Karampela and Beeson propose the Var-nPF, a particle filter that nudges its particles
  along a likely path to the next observation. They claim that on a stochastic Lorenz 63 model it is
  more accurate than the plain particle filter (PF) and the nudged particle filter (nPF), and gentler
  and cheaper than the nPF. We wrote all three anew from the text. *These claims replicate,* except that
  our Var-nPF is cheaper only in model evaluations, and not in seconds. With ten particles it cuts the PF's
  error by #count("percent-cut-norm")%. The published errors fit ours if each row of the tables used one true
  path. The paper's nudged filters have less even weights than ours, and we cannot say why. The nPF is
  handicapped by the formula for its control as printed, which may be a matter of notation. With the paper's
  options, the Var-nPF loses to the PF when observations are rare. *With all three filters tuned, it beats the
  PF at observation times for every interval that we tried,* and it tracks a model of 40 components on which the
  other two do worse than the raw observations. The tuning goes beyond the paper's method, and mends the mean but not the spread. Tuned 4D-Var alone is
  cheaper, and in most of our tests more accurate.
]
#verdict-is("replicated", "var-beats-pf", "var-beats-npf", "var-cheaper", "var-gentler")
#verdict-is("not replicated", "var-cheaper-in-seconds")

= The paper's claims, and our verdicts

A particle filter represents what is known of a hidden state by weighted samples. With few samples
and a chaotic model, none may be near the next observation, and the weight collapses onto the least
bad one. A _nudged_ filter steers its particles towards the observation, and corrects their weights
for the steering @lingala. (Other filters of that name make no correction @akyildiz.) The weight
below is credited to Yeong (2020), which we could not open. A related method was designed for the rare
switches of an ocean current @kuroshio. The best
steering is costly to estimate, since it must look through a whole interval of chaos. Karampela and
Beeson @paper, "the paper" below, shorten that look. They solve a variational problem, 4D-Var, for one
likely path to the observation, and let each particle aim at the next point on it. They call their
tests preliminary.

@words lists what the paper claims in words. We turn each claim into a bound on a mean over many
simulated true paths, or _truths._ It is _replicated_ if our 95% interval lies within the bound, _not
replicated_ if it lies beyond, and otherwise _undecided._ The RMSE is the mean length of the error. The
nESS measures how even the weights are, and is 1 if they are equal. The _star_ is the first of the
paper's eleven starting points. Square brackets hold 95% intervals throughout. Equation numbers, and
the Roman numbers of Tables I to III, are the paper's.

#let in-words = claims.filter(c => c.kind == "words")
#let words-row(c) = {
  let digits = if "nESS" in c.note { 3 } else if "control" in c.note { 0 } else { 2 }
  let verdict = if c.verdict == "replicated" { c.verdict } else { strong(c.verdict) }
  let ours = if "seconds" in c.note { fixed(c.ours) } else { ranged(c.ours, c.low, c.high, digits: digits) }
  (c.claim, c.note, c.paper, ours, verdict)
}
#figure(
  {
    show table: set text(size: 8.3pt)
    set par(leading: 0.4em)
    ruled(
      ("Claim", "Statistic", "Bound", "Ours", "Verdict"), in-words.map(words-row),
      columns: (1.1fr, 1fr, auto, auto, auto), align: words-first(2), inset: (x: 3pt, y: 2.7pt), fill: (x, y) => if y > 0 and calc.even(y) { luma(246) },
    )
  },
  caption: [The paper's claims in words. Each difference is between two filters on the same truths. Seconds
    are from one timing, and 4D-Var's share of them is a close call. The CRPS scores a whole distribution (@rivals). The bounds of 1.25 are ours.],
  placement: auto,
) <words>

One claim about accuracy fails. From the star, "the nPF improves the average
RMSE slightly over the PF". Its Table II does not show that either, with
#claim("table-ii-npf-rmse").paper for the nPF and #claim("table-ii-pf-rmse").paper for the PF. The
paper does not claim that the nPF beats the PF on average, though Table III's averages are in that
order. It claims an improvement "in several cases", and that is what we judge. On average our nPF is
worse than the PF, by #interval("npf-minus-pf"), but a table of ten truths could show either order.
The paper expects its cost to scale better with the interval only given "a decent optimization solution", which its
options often fail to give at 1.75. Its filter is still the cheaper there, but by less.
#holds(in-words.filter(c => c.verdict == "not replicated" and "RMSE" in c.note).map(c => c.id) == ("npf-beats-pf-at-star",), "one claim about accuracy fails")
#for row in rows("long/claims") { holds(claim(row.id).ours == row.ours, "claims.csv has notebook 13's results; run notebook 7 again") }
#verdict-is("undecided", "var-beats-larger-pf")
#side-is("above", "npf-minus-pf")
#let starts = rows("report/truth_start")
#let drawn(quantity) = find(starts, case: "drawn from the prior", quantity: quantity)
#let at-mean(quantity) = find(starts, case: "at the prior's mean", quantity: quantity)
#holds(float(drawn("RMSE, nPF − PF").low) < 0 and drawn("RMSE, nPF − PF").inside == "True", "either order")

= Methods

We worked from the paper's LaTeX source, without its figures. It gives no seeds, we found no code,
and we have not been in touch with the authors.

== The problem

The state follows a stochastic differential equation, and is observed with noise at times $t_k$:
#paper-eq(1, $ dif X_t = f(X_t) dif t + sigma dif W_t, quad Y_k = h(X_(t_k)) + xi_k, quad xi_k tilde cal(N)(0, Sigma_y). $)
Here $f$ is the Lorenz 63 drift with its usual constants, $R = sigma sigma^top$ has 2 on its diagonal
and 1 and 0.5 beside it, $h$ is the identity, and $Sigma_y = 2 I$. A run has seven observations, 0.5
time units apart, with an integrator step of 0.01. Each filter has $N = 10$ particles, drawn with
covariance $2 I$ round one of eleven points on the attractor (@attractor). Our model has the paper's
time scales: errors double in #fact("doubling-time") time units (paper: #claim("section-iv-a-doubling-time").paper),
and the path changes lobe every #fact("lobe-time") (paper: #claim("section-iv-a-lobe-time").paper).
#verdict-is("replicated", "section-iv-a-doubling-time", "section-iv-a-lobe-time")

#figure(
  grid(
    columns: (1fr, 1fr), gutter: 14pt, align: center + horizon,
    picture("fig1_attractor", 100%, "The Lorenz attractor with eleven marked points."),
    picture("fig3_first_interval", 92%, "The three filters' particles at the first observation."),
  ),
  caption: [The paper's Figs. 1 and 3, redrawn. Left: the attractor, with the star and the ten numbered
    starts. Right: the particles of one run at the first observation, with areas that show their weights.],
  placement: auto,
) <attractor>

== The three filters

*The PF* moves its particles by eq. (1), and multiplies each weight $w^i$ by the likelihood of the
observation. It resamples systematically when the normalised effective sample size,
$"nESS" = 1 slash (N sum_i (w^i)^2)$, falls below one half.

#together[
  *The nPF* adds a control $u$ to the drift. Let $g$ be the negative log-likelihood of the coming
  observation, at time $T$. Let $eta$ be a _rollout:_ an uncontrolled path from the particle's position $x$. Then
  #paper-eq("8, 9", $ u = R (nabla_x Phi) / Phi, quad Phi(t, x) = EE[e^(-g(eta_T))], $)
  #paper-eq(10, $ nabla_x Phi = -EE[e^(-g(eta_T)) exp(integral_t^T nabla_x f(eta_s) dif s) nabla g(eta_T)]. $)
]
#together[
  The expectations are estimated from batches of two rollouts, until a further batch changes $u$ by
  less than a tenth of the drift's norm. The control is held for a subinterval, a fifth of the time
  between observations. With $u = sigma v$, the particle pays for it with this factor on its weight:
  #paper-eq(11, $ exp(-integral v dot dif W - 1/2 integral |v|^2 dif s). $)
]
A control that would cost too much weight is dropped, which the paper calls a _rollback._

#together[
  *The Var-nPF* first solves strong-constraint 4D-Var. Let $mu$ and $Sigma^N$ be the mean and covariance
  of the particles, and $F(x)$ the end of the noise-free path from $x$. It minimises
  #paper-eq(15, $ J(x) = 1/2 norm(x - mu)^2_((Sigma^N)^(-1)) + 1/2 norm(Y_(k+1) - h(F(x)))^2_(Sigma_y^(-1)). $)
]
The optimal path, observed at the end of the subinterval, is a _pseudo-observation._ It takes the place
of $Y_(k+1)$ in $g$, and the rollouts stop there (@schematic). @algorithm gives one whole cycle.

#figure(
  block(width: 100%, stroke: 0.6pt, inset: 8pt, {
    set align(left)
    set text(size: 9.5pt)
    set enum(numbering: "1.a.", spacing: 0.62em)
    [
      *Given* the particles $X^i$ and weights $w^i$ at time $t_k$, and the next observation $Y_(k+1)$:
      + For each of the $M = 5$ subintervals, from $t$ to $t'$:
        + Minimise eq. (15) over the time from $t$ to $t_(k+1)$, with the particles' present mean and covariance.
        + Follow the optimal path $X^dagger$ to $t'$, and set $Y^dagger = h\(X^dagger_(t')\)$.
        + For each particle, estimate $u$ by eqs. (8) to (10), from rollouts that end at $t'$ and aim at $Y^dagger$.
        + Set $u = 0$ for each particle whose control would cost too much weight.
        + Move each particle to $t'$ by $dif X = (f(X) + u) dif t + sigma dif W$, and multiply $w^i$ by eq. (11).
      + Multiply each $w^i$ by the likelihood of the real observation $Y_(k+1)$, and normalise.
      + If the nESS is below one half, resample.
    ]
  }),
  kind: "algorithm", supplement: [Algorithm],
  caption: [One cycle of the Var-nPF, as we read it. The nPF skips steps 1a and 1b, and its rollouts
    run to $t_(k+1)$ and aim at $Y_(k+1)$. The PF also skips steps 1c and 1d, and has $u = 0$.],
  placement: auto,
) <algorithm>

#figure(
  picture("fig2_schematic", 100%, "Rollouts of the nPF and of the Var-nPF in one interval."),
  caption: [The paper's Fig. 2, redrawn. The nPF's rollouts run to the observation, and the Var-nPF's
    to the next pseudo-observation.],
  placement: auto,
) <schematic>

== Our implementation, and what the paper leaves open

The filters are written in Python. A step is one Runge–Kutta step of the drift, followed by the
control and the noise together, which makes eq. (11) exact for the discrete chain. We minimise
eq. (15) with SciPy's L-BFGS-B @scipy, in a whitened variable and without bounds. Of
#count("4d-var-solves") solves in the main study, #count("unconverged-solves") failed to converge.
The tests compare each filter with the Kalman filter on linear problems, and with a grid filter on a
nonlinear one. They also hold the filters, seed for seed, to a plain version in a single file.

@open lists the choices that we had to make. We were not blind: agreement with the paper in
preliminary runs was a reason for those marked ‡. The rollback threshold is a calibration, so the
paper's fractions of rollbacks do not count as replicated.

#figure(
  ruled(
    ("Open point", "Our reading"),
    (
      ([Sign of $g$], [The negative log-likelihood. The text says log-likelihood, but only its negative is a cost.]),
      ([Eq. (10) ‡], [As printed. @transpose gives the true derivative, which we call the adjoint.]),
      ([Rollback ‡], [Drop a control whose expected cost exceeds 90 nats of log-weight; decide before the noise is drawn.]),
      ([4D-Var], [Solved at every subinterval, over the time left, with $10^(-6) I$ added to $Sigma^N$.]),
      ([Pseudo-observations], [They have the covariance of the observations.]),
      ([nESS ‡], [Taken after Bayes' update and before resampling, and averaged over the observations.]),
      ([Size of the control], [As proposed, before any rollback. Its ratio to the noise is taken over a subinterval.‡]),
      ([The truth's start], [Drawn from the prior, like the particles. @protocol also tries the prior's mean.]),
      ([RMSE and truth ‡], [The mean norm of the error, and one truth for each row of a table; see @protocol.]),
    ),
    align: left,
  ),
  caption: [What the text does not settle, and how we read it.],
  placement: auto,
) <open>

Our main study has #count("truths-per-row") truths for each of the eleven starts, and filters each
#count("runs-per-truth") times. Averages leave out the star, as the paper's do. A second study has
#count("single-runs") runs like the paper's single run, whose truth changes lobe before the first
observation.

= Accuracy and cost <accuracy>

@scores compares the three filters. The Var-nPF is the most accurate, and it is so from every start.
Its RMSE minus the PF's is #interval("lobe-change-gap") in intervals where the truth changes lobe. The gap is
nearly as large in the others, #interval("lobe-stay-gap").
#verdict-is("replicated", "var-best-in-every-row")
#holds(calc.abs(value("lobe-stay-gap") / value("lobe-change-gap") - 1) < 0.25, "the two leads are about as large")

#let paper-seconds(name) = float(claim("table-iii-avg-" + name + "-runtime").paper)
#let score-row(name) = {
  let key = lower(name)
  (
    name, interval("rmse-norm-" + key), interval("rmse-analysis-" + key), fixed(value("model-evaluations-" + key) / 1000, digits: 0) + ",000",
    fact("seconds-" + key, digits: 4), fixed(paper-seconds(key), digits: 0),
  )
}
#figure(
  ruled(
    ("Estimate", "RMSE", "Analysis RMSE", "Evaluations", "Seconds, ours", "Seconds, paper"),
    (NAMES.map(score-row), [The observation], [], fact("observation-error"), [], [], []),
    align: words-first(1),
  ),
  caption: [Means over the ten numbered starts. The analysis RMSE is the root mean square error of the
    components at observation times. Our costs are for one run; an evaluation is a call of the drift,
    or of its adjoint, at one state. The paper does not say how many runs its seconds cover.],
) <scores>

*At observation times, all three filters are less accurate on average than the observation itself.*
The Var-nPF does better than the observation in #count("percent-below-observation-var-npf")% of its
runs, and much worse in some of the others. When none of ten particles lies near the truth, no choice
of weights can put the mean there.
#holds(NAMES.all(name => float(find(facts, name: "rmse-analysis-" + lower(name)).low) > value("observation-error")), "the observation wins")

The Var-nPF needs #fixed(claim("var-cheaper").ours) times the nPF's evaluations. But the paper measures
cost in seconds, and there we differ. Its Var-nPF takes
#fixed(paper-seconds("var-npf") / paper-seconds("npf"), digits: 1) times its nPF's time, and ours takes
#fixed(value("seconds-var-npf") / value("seconds-npf"), digits: 1) times. On so cheap a model, seconds
mostly measure the program, so the two measures get two verdicts.
#holds(value("seconds-var-npf") > value("seconds-npf"), "our Var-nPF is the slower")

The paper guesses that a PF with #claim("section-iv-c-matching-particles").paper particles would match
the Var-nPF, and we find #interval("matching-size-norm", digits: 0). But between observations a nudged
filter has already seen the next one, which the paper's RMSE rewards. At observation times,
#interval("matching-size-analysis", digits: 0) particles are enough (@sizes).
#verdict-is("replicated", "section-iv-c-matching-particles")

#figure(
  picture("report/ensemble_sizes", 96%, "The PF's error against its number of particles."),
  caption: [How many particles the PF needs to match the Var-nPF with ten, from the star. Bars and
    bands are 95% intervals.],
  placement: auto,
) <sizes>

= The published numbers

== Which experiment did the paper run? <protocol>

The paper's RMSE is "the average over the state and time". That may be the root of the mean square
over all steps and components (_pooled_), the time mean of the error's Euclidean norm (_norm_), or
the mean root mean square at observation times (_analysis_). Nor does the paper say whether the 100
runs of a row each had a new truth, or shared one truth and one set of observations.

From our runs we drew the columns of Table III that the paper might
have printed under each protocol, allowing for the extra noise in a mean of so few runs. Scores are
skewed, so we use simulated quantiles and not normal theory. We test a column by the mean of its
eleven residuals (its _level_) and by their standard deviation (its _scatter_), at 5% for the two together.

#let protocols = rows("report/protocols")
#let predictions = rows("report/predictions")
#let outcomes(tests, outcome) = tests.filter(test => test.outcome == outcome).map(test => test.id)
#let swaps = rows("report/swaps")
#let unnoticed(score) = swaps.filter(s => s.score == score and s.outcome == "fits").map(s => (s.paper, s.ours).sorted()).dedup()
#holds(outcomes(protocols, "fits") == ("one-truth-norm", "one-truth-ness"), "one protocol survives")
#holds(outcomes(predictions, "rejected") == ("ness-npf", "ness-npf-pf", "ness-var-npf-pf"), "which predictions fail")
#holds(unnoticed("RMSE") == (("PF", "nPF"),) and unnoticed("nESS") == (("PF", "Var-nPF"),), "which swaps pass")

*We chose the protocol on the PF's columns alone,* since the PF has no open setting. One survives:
one truth a row, scored by the norm (@tests, top). With new truths, the paper's rows scatter too much.
With one truth, the other two RMSEs are too low. Preliminary runs had pointed the same way, so this is
a confirmation on fresh seeds and not a blind test. *It is an inference, not confirmed by the authors.*

The nudged filters' columns are then predictions, and so are the paired differences within a row
(@tests, bottom). All the RMSEs and their differences fit. The nESS does not, as @mismatch shows.

A wide range fits easily, so we checked that the test can fail. Offered as another filter's, each
filter's published results are rejected by at least one score. But the RMSE cannot tell the PF from
the nPF, and the nESS cannot tell the PF from the Var-nPF. The fit of the nPF's RMSE is therefore
weak evidence that our nPF is the paper's.

We draw each truth's start from the prior. Starting it at the prior's mean lowers the PF's average from
#fixed(drawn("RMSE, PF").ours) to #fixed(at-mean("RMSE, PF").ours), in #count("runs-at-the-mean") further
runs. The Var-nPF's lead hardly changes. But the nPF's RMSE minus the PF's then has the range
#placed(at-mean("RMSE, nPF − PF")), which just misses the paper's #fixed(drawn("RMSE, nPF − PF").paper).
That is mild support for our choice.
#holds(float(at-mean("RMSE, PF").ours) < float(drawn("RMSE, PF").ours), "a truth at the mean is easier")
#holds(at-mean("RMSE, nPF − PF").inside == "False" and at-mean("RMSE, Var-nPF − PF").inside == "True", "what a truth at the mean misses")

#let test-row(test) = {
  let digits = if "nESS" in test.test { 3 } else { 2 }
  let cell(name) = ranged(test.at(name), test.at(name + "_low"), test.at(name + "_high"), digits: digits)
  (test.test, cell("level"), cell("scatter"), if test.outcome == "fits" { strong("fits") } else { test.outcome })
}
#figure(
  ruled(
    ("Column of Table III", "Level", "Scatter", "Outcome"),
    (
      table.cell(colspan: 4, align: left, emph[The PF, under each protocol]), protocols.map(test-row), thin,
      table.cell(colspan: 4, align: left, emph[Predictions, with one truth a row and the norm]), predictions.map(test-row),
    ),
    align: words-first(1), inset: (x: 9pt, y: 2.3pt),
  ),
  caption: [Tests of whole columns: the paper's minus ours, and in brackets the range that chance allows.],
  placement: auto,
) <tests>

== Tables II and III

A published number is not replicated if it lies outside our 95% range for it. Inside, it is
replicated, unless the top of the range is more than twice its bottom: then it is undecided. We fixed
that factor before the study ran. @tables regenerates the two tables. Every published RMSE lies in its
range. But truths differ so much that a single row's range is wide, and most rows are undecided. The
evidence lies in the three average RMSEs, which replicate, and in the tests of whole columns. The only
misses are values of the nPF's nESS.

#let means = rows("table3_initial_conditions") + rows("table2_monte_carlo").filter(r => r.filter not in NAMES)
#let judged(quantity) = means.filter(r => r.quantity == quantity)
#holds(judged("RMSE").all(r => r.verdict != "not replicated"), "every published RMSE is in range")
#holds(2 * judged("RMSE").filter(r => r.verdict == "undecided").len() > judged("RMSE").len(), "most rows are undecided")
#holds(judged("nESS").filter(r => r.verdict == "not replicated").all(r => r.filter == "nPF"), "only the nPF's nESS misses")
#verdict-is("replicated", ..("pf", "npf", "var-npf").map(name => "table-iii-avg-" + name + "-rmse"))
#verdict-is("not replicated", "table-iii-avg-npf-ness")

#let pair(row, name, quantity) = {
  let r = find(means, row: row, filter: name, quantity: quantity)
  (red-if(r.verdict == "not replicated", fixed(r.paper)), ranged(r.ours, r.low, r.high))
}
#let block-of(quantity) = {
  let line(row) = (if row == "*" [★] else { row }, NAMES.map(name => pair(row, name, quantity)))
  let larger(size) = ([★, $N = #size$], pair("", "PF " + size, quantity), table.cell(colspan: 4)[])
  (
    strong(quantity), NAMES.map(name => (strong(name + ", paper"), strong[ours])), thin,
    ("*", ..range(1, 11).map(str), "Avg.").map(line), thin, ("30", "40").map(larger), rule,
  )
}
#figure(
  table(columns: 7, align: words-first(1), rule, ..("RMSE", "nESS").map(block-of).flatten()),
  caption: [The paper's Tables II and III. "Ours" is the mean over truths, with the 95% range of a
    100-run mean on one truth, and † marks a published value outside it. Table II is the star's row,
    and the two lines for a larger PF. The average leaves out the star.],
  placement: auto,
) <tables>

== The single run

@single redraws the paper's Figs. 4 and 5. Our run is the first whose truth changes lobe before the
first observation, chosen without a look at the filters. It shows what the paper describes: the
Var-nPF's particles stay together through the lobe changes, under a much gentler control.

One run cannot be repeated without its seed, so @table1 asks whether the paper's could have been one
of our #count("single-runs"). For the Var-nPF it could, though its RMSE is among our very best, and
its nESS at the first observation is higher than in nearly all our runs. The paper calls its run
"prototypical"; if it was chosen to illustrate the method, that is to be expected. The nPF's control,
by all four measures, is smaller in the paper than in nearly all our runs.
#verdict-is("not replicated", "section-iv-c-var-npf-first-prior-ness", "section-iv-c-var-npf-first-posterior-ness")
#for size in ("mean-control", "max-control", "mean-ratio", "max-ratio") {
  verdict-is("not replicated", "table-i-npf-" + size)
  holds(float(claim("table-i-npf-" + size).percentile) < 5, "the paper's nPF has a smaller control")
  holds(claim("table-i-var-npf-" + size).verdict != "not replicated", "the Var-nPF's run could be ours")
}
#holds(float(claim("table-i-var-npf-rmse").percentile) < 10, "the paper's RMSE is among our best")

#figure(
  grid(
    columns: (1fr, 1fr), gutter: 14pt, align: center + top,
    picture("fig4_state_x", 100%, "Each filter's particles and mean against time."),
    picture("fig5_nudging", 100%, "The ratio of nudge to noise against time, with the nESS."),
  ),
  caption: [The paper's Figs. 4 and 5, for one run of ours. Left: the first component. Right: the nudge
    over the Brownian (BM) forcing.],
  placement: auto,
) <single>

#let single-row((key, label)) = {
  let cells = for name in ("npf", "var-npf") {
    let c = claim("table-i-" + name + "-" + key)
    let digits = if key == "rollback-fraction" { 3 } else if key.starts-with("max") { 0 } else { 2 }
    (red-if(c.verdict == "not replicated", c.paper), ranged(c.ours, c.low, c.high, digits: digits), fixed(c.percentile, digits: 0))
  }
  (label, ..cells)
}
#figure(
  ruled(
    ("", "nPF, paper", "ours", "percentile", "Var-nPF, paper", "ours", "percentile"),
    (
      ("mean-control", [Mean $norm(u)$]), ("max-control", [Largest $norm(u)$]),
      ("rollback-fraction", [Rollbacks]), ("mean-ratio", [Mean ratio]),
      ("max-ratio", [Largest ratio]), ("rmse", [RMSE]),
    ).map(single-row),
    align: words-first(1),
  ),
  caption: [The paper's Table I among our single runs: our median, our central 95%, and the
    percentile of the paper's value. The ratio is that of the nudge to the Brownian forcing, and the
    fraction of rollbacks is calibrated. † marks a value outside our range.],
  placement: auto,
) <table1>

== What we could not match <mismatch>

The mismatch in the nESS is clearest as a difference from the PF's, and it is in both nudged filters.
For the nPF, the paper's difference is #fixed(drawn("nESS, nPF − PF").paper) and ours is
#placed(drawn("nESS, nPF − PF")). For the Var-nPF, the paper's is #fixed(drawn("nESS, Var-nPF − PF").paper)
and ours is #placed(drawn("nESS, Var-nPF − PF")). The paper's nPF also has a smaller control than ours.
#holds(("nPF", "Var-nPF").all(name => drawn("nESS, " + name + " − PF").inside == "False"), "both differences miss")

We first listed #count("readings-tried") other readings of the nPF: other rollback rules, a floor under
$Phi$, other forms of eqs. (10) and (11), and other stopping rules. None fits all of its published
numbers. The nearest rolls back only where a weight would underflow, at 708 nats, and has Table I report
the applied control. It drops too few controls. Averaging the particles' controls before taking the
norm fits Table I's sizes, but cannot move the nESS.
#holds(value("readings-that-fit-everything") == 0, "no reading fits everything")
#holds(rows("report/control_averages").filter(r => r.reading == "norm of the mean").map(r => r.inside).dedup() == ("True",), "the norm of the mean fits")
#let nearest = rows("report/npf_readings").filter(r => r.reading == "rollback at 708 nats" and r.part != "proposed")
#holds(nearest.filter(r => r.inside == "False").map(r => (r.quantity, float(r.percentile) > 50)) == (("rollback fraction", true),), "the nearest reading")

Two more readings came close in trial runs. In *A,* eq. (11) has $u$ in the place of $v$. In *B,* the
integral in eq. (10) covers one subinterval only. The third candidate is both, with a rollback at 35 nats.
We wrote down a test of the three, and then ran it on new seeds (@fixed-test). A candidate
passes if all ten numbers lie in its ranges. One miss is undecided, and two or more fail.

*No candidate passes, but A fits the nESS of both nudged filters.* It is undecided, and its one miss is
large: the nPF's largest control. B fails. A and B together fit the nESS and the sizes of the control,
but fail on two other numbers. We searched no further, and left our defaults as they were, since A's
weights are not exact. The Var-nPF beats the PF under all three.

#let fixed-test = rows("report/fixed_test")
#let CASES = ("A", "B", "A and B")
#let missed(case) = fixed-test.filter(r => r.case == case and r.inside == "False").map(r => r.quantity)
#holds(missed("A") == ("max control, nPF",), "A misses only the largest control")
#holds(missed("B").len() >= 2, "B fails")
#holds(missed("A and B").len() == 2 and missed("A and B").all(q => "nESS" not in q and "control" not in q), "A and B fail on two other numbers")
#holds(fixed-test.filter(r => r.quantity == "RMSE, Var-nPF − PF").all(r => float(r.high) < 0), "the Var-nPF wins under each")
#let fixed-row(quantity) = {
  let numbers = CASES.map(case => find(fixed-test, case: case, quantity: quantity))
  let digits = if "rollback" in quantity { 3 } else { 2 }
  (quantity, fixed(numbers.first().paper, digits: digits), numbers.map(r => red-if(r.inside == "False", placed(r))))
}
#figure(
  ruled(("Quantity", "Paper", ..CASES), fixed-test.map(r => r.quantity).dedup().map(fixed-row), align: words-first(1)),
  caption: [The test of readings A and B. The first four lines are Table III's averages, from
    #count("runs-per-reading") truths. The others are Table I's, from #count("single-runs-per-reading")
    single runs. † marks a 95% range that misses the paper's number.],
  placement: auto,
) <fixed-test>

#place.flush()
= The transpose in eq. (10) <transpose>

#together[
  Hold the noise fixed, and move a rollout's start by $delta$. Its end moves by $D delta$, where $D$
  solves $dif D slash dif s = nabla_x f(eta_s) D$ from $D = I$. So $g$ changes by
  $nabla g dot D delta = (D^top nabla g) dot delta$, and the derivative of eq. (9) is
  $ nabla_x Phi = -EE[e^(-g(eta_T)) D^top nabla g(eta_T)]. $
]
This _adjoint_ differs from eq. (10) twice. It has a transpose. And $D$ is a time-ordered product, which equals
the exponential of the integral only if the Jacobians commute. (Some authors write $nabla_x f$ for the
transposed Jacobian; then only the ordering is missing.) For a check by hand, let $f(x) = (x_2, 0)$ and
$g = eta_1^2 slash 2$ after one time unit. At $x = (1, 0)$ the gradient of $g$ by the start is $(1, 1)$,
and the printed formula gives $(1, 0)$.

On Lorenz 63, over a whole interval, the printed gradient is #interval("angle-printed", digits: 0)
degrees from the one that finite differences give. It points the wrong way in
#count("percent-wrong-way-printed")% of rollouts. The transpose alone cuts the angle to
#interval("angle-transposed", digits: 0) degrees, and the adjoint to zero.
#holds(value("angle-adjoint") < 0.01 and value("angle-transposed") < value("angle-printed"), "the adjoint is exact")

#let adjoint(difference, score) = find(rows("report/adjoint"), difference: difference, score: score)
#let gap(difference, score) = {
  let row = adjoint(difference, score)
  ranged(row.value, row.low, row.high)
}
A wrong gradient does not bias the filter, because eq. (11) pays for whatever control is applied. It
makes the filter wasteful. The adjoint changes the nPF's RMSE by #gap("nPF: adjoint − printed", "rmse_norm").
The Var-nPF's rollouts are short, and its RMSE changes by only #gap("Var-nPF: adjoint − printed", "rmse_norm").
With the adjoint in both, the Var-nPF's RMSE is still the lower, with a difference of #gap("adjoint: Var-nPF − nPF", "rmse_norm"). But at
observation times its error minus the nPF's goes from #gap("printed: Var-nPF − nPF", "rmse_analysis") to
#gap("adjoint: Var-nPF − nPF", "rmse_analysis"). Much of its advantage over the nPF therefore comes from
being less exposed to this reading. The adjoint also moves the nPF's nESS further from the paper's. That
suggests, and does not prove, that the authors ran the formula as printed.
#holds(side(adjoint("nPF: adjoint − printed", "rmse_norm")) == "below", "the nPF gains")
#holds(side(adjoint("adjoint: Var-nPF − nPF", "rmse_norm")) == "below", "the Var-nPF keeps a lead")
#holds(side(adjoint("printed: Var-nPF − nPF", "rmse_analysis")) == "below", "as printed, it leads at observation times")
#holds(side(adjoint("adjoint: Var-nPF − nPF", "rmse_analysis")) == "across", "with the adjoint, it does not")
#holds(side(adjoint("nPF: adjoint − printed", "ness")) == "above", "the adjoint raises the nESS")
#holds(float(adjoint("nPF: adjoint − printed", "rmse_norm").value) < 3 * float(adjoint("Var-nPF: adjoint − printed", "rmse_norm").value), "the Var-nPF gains far less")

= Where the ranking holds

#let sweeps = rows("what_if/sweeps")
#let swept(setting, value, rival) = find(
  sweeps, setting: setting, value: value, filter: "Var-nPF - " + rival, quantity: "rmse_norm", reading: "printed",
)
#let mean-of(row, digits: 2) = ranged(row.mean, row.low, row.high, digits: digits)
#let cause(name, quantity: "rmse_analysis") = find(rows("what_if/causes"), filter: name + " - PF", quantity: quantity)
#let on-ring(name) = find(rows("what_if/ring"), filter: name, quantity: "rmse_analysis")
#let tuned = rows("what_if/tuned")
#let INTERVALS = tuned.map(r => r.interval).dedup()
#let at-interval(interval, name, quantity: "rmse_analysis") = find(tuned, interval: interval, filter: name, quantity: quantity)
#let sides(name, quantity: "rmse_analysis") = INTERVALS.map(interval => side(at-interval(interval, name, quantity: quantity)))
#let ruled-against(rival) = rows("what_if/rule").filter(r => r.filter == "Var-nPF by rule - " + rival and r.quantity == "rmse_analysis").map(side)

We first changed the problem, one setting at a time and from the star, and held the filters' options at the
paper's (@leads). *With those options, the Var-nPF's lead is narrow.* It survives
from 5 to 50 particles. It is no longer clear when some components are hidden, or when the observations are much
noisier. With much sharper observations the PF wins, and with very weak process noise the nPF does.
#holds(("5", "10", "20", "50").all(n => ("PF", "nPF").all(rival => side(swept("n_particles", n, rival)) == "below")), "the lead survives 5 to 50 particles")
#holds(("x", "z", "xz").all(seen => side(swept("observed", seen, "PF")) != "below"), "no lead with hidden components")
#holds(side(swept("observation_variance", "32", "PF")) != "below", "no lead with noisy observations")
#holds(side(swept("observation_variance", "0.125", "PF")) == "above", "the PF wins with sharp observations")
#holds(side(swept("diffusion_scale", "0.01", "nPF")) == "above", "the nPF wins with weak noise")

The paper plans to try an interval near the time between lobe changes, 1.75. There, with its options, the
Var-nPF's analysis RMSE minus the PF's is #mean-of(cause("Var-nPF")). *Two faults act at once.* Resampling
often leaves copies of one particle, and so pins the start of 4D-Var. And each control is held too long. Adding
$epsilon I$ with $epsilon = 10$ to $Sigma^N$ frees the start, but leaves a loss of #mean-of(cause("regularisation = 10")).
With $M = 17$ alone it is #mean-of(cause("subintervals = 17")). With both it becomes a win, #mean-of(cause("both")).
So large an $epsilon$ is a repair, and not the paper's method, which has $epsilon << 1$.
#holds(("Var-nPF", "regularisation = 10", "subintervals = 17").all(name => side(cause(name)) == "above"), "neither repair is enough alone")
#holds(side(cause("both")) == "below", "both together win")

Lorenz 96, with 40 components, shows the same pattern. There the control is too weak, and its repair is a tenth
of the pseudo-observations' covariance. The error is #fixed(on-ring("Var-nPF").mean) with the paper's options,
#fixed(on-ring("regularisation = 1").mean) and #fixed(on-ring("pseudo_noise = 0.1").mean) with one repair each, and
#fixed(on-ring("both").mean) with both.

*Tuning.* So we tuned every filter by trying all combinations of its options, on truths that are not reported.
The Var-nPF gets 32 trials: two values each of $epsilon$, $M$, that covariance, the rollback's threshold, and a
_jitter_ that parts the copies after resampling. The nPF gets 16, and no other filter gets more than it. The tuned
nudged filters use the adjoint. We count a win only where a paired 95% interval excludes zero.

*Tuned, the Var-nPF beats the tuned PF at observation times, at every interval* (@tuned). It beats the
tuned nPF there from 0.7 on, for fewer evaluations, and ties it below. It loses to 4D-Var alone at every interval. The
paper's RMSE is kinder: by it, the Var-nPF beats the tuned nPF at all five, and loses to 4D-Var at only three. But its lead
over the PF is then undecided at the longest. Tuning has its luck: at 0.5 it gave #fixed(at-interval("0.5", "Var-nPF tuned").mean)
here, and with twice the truths it does better in @rivals. A rule that sets the options without tuning beat the paper's options in
#ruled-against("Var-nPF").filter(each => each == "below").len() of #ruled-against("Var-nPF").len() regimes that did not suggest it. It is in notebook 12, and tuning does better.
#holds(sides("Var-nPF tuned - PF tuned").dedup() == ("below",), "it beats the tuned PF")
#holds(sides("Var-nPF tuned - PF tuned", quantity: "rmse_norm") == ("below",) * 4 + ("across",), "by the norm too, but for the longest")
#holds(sides("Var-nPF tuned - nPF tuned") == ("across",) * 2 + ("below",) * 3, "it beats the tuned nPF from 0.7 on")
#holds(sides("Var-nPF tuned - nPF tuned", quantity: "model_evaluations").dedup() == ("below",), "for fewer evaluations")
#holds(sides("Var-nPF tuned - nPF tuned", quantity: "rmse_norm").dedup() == ("below",), "by the norm it beats the nPF")
#holds(sides("4D-Var - Var-nPF tuned", quantity: "rmse_norm").filter(each => each == "below").len() == 3, "and loses to 4D-Var at three")
#holds(sides("4D-Var - Var-nPF tuned").dedup() == ("below",), "4D-Var alone wins")
#holds("below" not in ruled-against("Var-nPF tuned") and "above" in ruled-against("Var-nPF tuned"), "tuning beats the rule")

#figure(
  picture("what_if/leads_norm", 94%, "The Var-nPF's error minus each rival's, against six settings."),
  caption: [The Var-nPF's RMSE minus each rival's, on the same truths, with 95% intervals. Below zero,
    the Var-nPF wins. No filter is tuned. Grey marks the paper's setting. "Printed" and "adjoint" are the two forms of eq. (10).],
  placement: auto,
) <leads>

#figure(
  picture("what_if/tuned", 94%, "Error against the time between observations, untuned and tuned."),
  caption: [The analysis RMSE against the interval, with ten particles and 95% intervals. 4D-Var alone is tuned
    in both panels.],
  placement: auto,
) <tuned>

= Against stronger rivals <rivals>

#let WEAK = "Weak Var-nPF"
#let points = rows("long/error_and_cost")
#let point(name, size) = find(points, problem: "The paper's problem", filter: name, size: str(size))
#let error(name, size) = float(point(name, size).value)
#let share(name, size, cost) = float(point(name, size).at(cost)) / float(point("Var-nPF tuned", 10).at(cost))
#let percent(x) = fixed(100 * x, digits: 0) + "%"

The paper compares its filter with two others. We add 4D-Var alone, an ensemble Kalman filter (EnKF), and
an iterative EnKF, all tuned as above. The Kalman filters are checked against DAPPER's published
scores @dapper. We also add a filter of our own, the _Weak Var-nPF,_ whose guide is weak-constraint
4D-Var. It is a relative of the implicit particle filter @atkins and of controlled sequential Monte Carlo
@heng, and we claim no novelty. Every error in this section is the analysis RMSE.

#let calm(name) = float(find(points, problem: "Weak noise", filter: name, size: "10").value)
#let pair-side(first, second) = {
  let row = rows("long/differences").find(r => r.at("filter, size") == first + " − " + second and r.quantity == "The paper's problem")
  side(with-interval(row))
}
*Error against cost* (@cost). On the paper's problem from the star, tuning lowers the Var-nPF's error from
#fixed(error("Var-nPF printed", 10)) to #fixed(error("Var-nPF tuned", 10)), and multiplies its evaluations by
#fixed(1 / share("Var-nPF printed", 10, "evaluations"), digits: 1). It then beats the observation and the tuned nPF, and
ties an EnKF that takes #percent(share("EnKF", 10, "evaluations")) of its evaluations. 4D-Var alone beats it, with
#fixed(error("4D-Var", 1)) for #percent(share("4D-Var", 1, "evaluations")). So does a tuned PF of 300, with
#fixed(error("PF tuned", 300)) for #percent(share("PF tuned", 300, "evaluations")). Our own filter has #fixed(error(WEAK, 10)), and a plain
PF of 1,000 is about as accurate. Under weak noise, tuning brings the Var-nPF from #fixed(calm("Var-nPF printed")) to
#fixed(calm("Var-nPF tuned")), where the iterative EnKF has #fixed(calm("iterative EnKF")).
#holds(("observations, 1", "nPF tuned, 10").all(rival => pair-side("Var-nPF tuned, 10", rival) == "below"), "it beats those two")
#holds(pair-side("Var-nPF tuned, 10", "EnKF, 10") == "across", "it ties the EnKF")
#holds(pair-side("4D-Var, 1", "Var-nPF tuned, 10") == "below" and pair-side("Var-nPF tuned, 10", "PF tuned, 300") == "above", "those two beat it")
#holds(error("PF", 1000) < 1.05 * error(WEAK, 10), "a large PF is about as accurate")

#let scored(name, quantity) = float(rows("long/distribution").find(r => r.at("filter, size") == name and r.quantity == quantity).value)
*The distribution* (@distribution). The paper says that its filter still approximates the filtering distribution.
With its options, the Var-nPF's spread and coverage do come close to a very large PF's as the ensemble grows. With ten particles it is
far too sure of itself, though less so than the PF. The options that we tuned for the error of ten particles improve the CRPS
there. Held fixed, they leave the spread too small at every size; we never tuned for the spread.
#holds(scored("Var-nPF printed, 1000", "spread over error") > 0.9 and scored("Var-nPF printed, 1000", "coverage") > 0.8, "it comes close")
#holds(scored("PF, 10", "spread over error") < scored("Var-nPF printed, 10", "spread over error") and scored("Var-nPF printed, 10", "spread over error") < 0.5, "ten are too sure")
#holds(scored("Var-nPF tuned, 10", "CRPS") < scored("Var-nPF printed, 10", "CRPS") and scored("Var-nPF tuned, 1000", "spread over error") < 0.75, "tuning mends only the mean")

#let QUALITIES = ("spread over error", "CRPS", "coverage")
#let distribution-row(name) = (name, QUALITIES.map(quantity => ("10", "100", "1000").map(size => fixed(scored(name + ", " + size, quantity)))))
#figure(
  table(
    columns: 10, align: words-first(1), rule, [], ..("Spread over error", "CRPS", "Coverage").map(name => table.cell(colspan: 3, align: center, strong(name))),
    [Particles], ..("10", "100", "1,000") * 3, thin, ..("PF", "Var-nPF printed", "Var-nPF tuned").map(distribution-row).flatten(),
    [PF of 10,000], ..QUALITIES.map(quantity => table.cell(colspan: 3, align: center, fixed(scored("large PF", quantity)))), rule,
  ),
  caption: [The whole distribution, in the paper's problem. The CRPS rewards nearness and an honest spread, and lower
    is better. The coverage is how often the truth lies within the central 90% of the weight. Notebook 13 has the standard errors.],
  placement: auto,
) <distribution>

#figure(
  picture("long/error_and_cost", 84%, "Every filter's error against its cost, in evaluations and in seconds."),
  caption: [Error against cost, with one standard error. The ensemble grows along each curve. Top: the
    paper's problem. Bottom: longer runs with weak process noise. "Printed" has the paper's settings, and
    "tuned" the adjoint and the options that tuning chose. The nudged filters are tuned with ten particles only. The PF, the EnKFs and 4D-Var
    are tuned at all but their largest sizes.],
  placement: auto,
) <cost>

#let errors = rows("long/rmse") + rows("long/untried")
#let (designed, held-out) = ("rmse", "untried").map(name => rows("long/" + name).map(r => r.regime).dedup())
#let regimes = designed + held-out
#let at(table, regime, name) = float(find(table, regime: regime, quantity: name).value)
#let has(regime, name) = errors.any(r => r.regime == regime and r.quantity == name)
#let with-noise = regimes.filter(regime => "Q = 0," not in regime)
#let guided = (rows("long/guided") + rows("long/untried_guided")).filter(r => r.regime in with-noise)
#let outcomes-in(gaps, rival) = gaps.filter(r => r.quantity == "minus " + rival).map(r => side(with-interval(r)))
#let record(gaps, rival) = {
  let times(kind) = outcomes-in(gaps, rival).filter(each => each == kind).len()
  [wins #times("below"), ties #times("across") and loses #times("above")]
}
#let COLUMNS = ("observations", "PF tuned", "nPF", "nPF tuned", "Var-nPF", "Var-nPF tuned", "4D-Var", "tuned (L)ETKF", "iterative EnKF", WEAK, "equal cost")
#let long-cell(regime, name) = {
  if not has(regime, name) { return if name == "observations" [] else [fails] }
  fixed(at(errors, regime, name))
}
#let long-row(regime) = (regime.replace("Lorenz ", "L").replace("every other component", "half observed"), COLUMNS.map(name => long-cell(regime, name)))
#let cost-row = ([_Cost in the first regime_], COLUMNS.map(name => fixed(at(rows("long/cost"), designed.first(), name), digits: 0)))
#let noisy = designed.filter(regime => has(regime, "observations") and "Q = 0," not in regime)

*Long runs* have 50 to 300 observations (@beyond). With the paper's options, its three filters do worse than the
observation itself wherever every component is observed. Tuned, the Var-nPF beats it on the paper's problem, under
weak noise and on noisy Lorenz 96, but not at the longer intervals. Without any noise no nudge can act, as the paper says, so
we count only the #with-noise.len() regimes that have some. Against the tuned nPF it
#record(guided, "nPF tuned"). Against the tuned EnKF it #record(guided, "tuned (L)ETKF"), and against tuned 4D-Var alone it
#record(guided, "4D-Var").
#holds(regimes.filter(regime => not has(regime, "iterative EnKF")).len() == 1, "the iterative EnKF blew up once")
#for regime in regimes.filter(regime => has(regime, "observations")) {
  holds(NAMES.all(name => at(errors, regime, name) > at(errors, regime, "observations")), "the observation wins in long runs")
}
#holds(noisy.all(regime => at(errors, regime, "Var-nPF tuned") < at(errors, regime, "observations")), "tuned, it keeps the truth")
#holds(designed.all(regime => at(rows("long/cost"), regime, "4D-Var") < at(rows("long/cost"), regime, "Var-nPF tuned")), "4D-Var is cheaper")
#holds(at(errors, regimes.last(), WEAK) > at(errors, regimes.last(), "large PF"), "two modes defeat ours")

#figure(
  {
    show table: set text(size: 8.3pt)
    ruled(
      ("Regime", "Obs.", "PF*", "nPF", "nPF*", "Var", "Var*", "4D-Var*", "EnKF*", "Iter.*", "Weak", "Equal"),
      (designed.map(long-row), thin, held-out.map(long-row), thin, cost-row),
      align: words-first(1), inset: (x: 3.3pt, y: 2.4pt),
    )
  },
  caption: [The analysis RMSE in long runs, with 10 members on Lorenz 63 (L63) and 20 on Lorenz 96 (L96). A star marks a
    filter that is tuned in each regime; "nPF" and "Var" (the Var-nPF) have the paper's options. All nudged filters use the adjoint. $Q$
    is the variance of the process noise, and "every" gives the interval. "Obs." is the observation
    itself. On L96 the EnKF is localised, and the iterative one has 100 members. "Equal" is a PF on L63, or an EnKF on L96,
    as costly as our Weak Var-nPF. That has one setting throughout, and the #held-out.len() regimes below the line played no part in its design.
    It is poor in the last, whose posterior keeps two modes. "Fails" means a blow-up. Costs are thousands of evaluations for one observation.],
  placement: auto,
) <beyond>

#let chances = rows("long/right")
#let wells = chances.map(r => r.switches).dedup().filter(name => name.starts-with("double well"))
#let on-well(table, name) = find(rows("long/" + table), switches: wells.at(-2), quantity: name)
#let chance(name) = fixed(on-well("right", name).value)
#let brier-sides(rival) = rows("long/rare_gaps").filter(r => r.quantity == "minus " + rival).map(r => side(with-interval(r)))
#let gains(name) = rows("long/hypothesis").filter(r => (r.against, r.filter, r.equal) == ("dimension", name, "cost")).map(r => float(r.value) / float(r.standard_error))

*Rare events.* Take truths that cross a double well, as #wells.at(-2).split(": ").last() does. With the paper's options,
the Var-nPF gives the right well a probability of #chance("Var-nPF"). Tuned, it gives #chance("Var-nPF tuned"), against
#chance("EnKF") for the tuned EnKF and #chance(WEAK) for ours. *On the three rarer of our four wells it has the best Brier
score of any small filter,* which is the mean square error of that probability. But we tuned and scored on truths that switch, which rewards
eagerness: the exact filter gives only #chance("optimal"). The price is false alarms in
#fixed(on-well("false", "Var-nPF tuned").value, digits: 1)% of the truths that stay, against #fixed(on-well("false", "EnKF").value, digits: 0)% for the EnKF and none for the exact filter. On a
six-mode model of atmospheric blocking it does not beat the much cheaper EnKF. The paper expects its filter to gain on the PF as
the dimension grows. Tuned, it does: from 20 dimensions on it beats a plain PF of equal cost. With the paper's options it does not.
#holds(("PF tuned", "nPF tuned", "EnKF", WEAK).all(rival => brier-sides(rival).slice(1, 4).dedup() == ("below",)), "it is the best on three wells")
#holds("below" not in brier-sides("EnKF").slice(4), "it does not beat the EnKF on blocking")
#holds(float(on-well("false", "optimal").value) == 0, "the exact filter has no false alarm")
#holds(gains("Var-nPF").all(g => g < 0) and gains("Var-nPF tuned").slice(2).all(g => g > 2.1), "a gain only when tuned")

#let jet = ("switching", "staying", "cost").map(name => rows("ocean/" + name)).join()
#let on-jet(name, quantity) = float(find(jet, filter: name, quantity: quantity).mean)
#let jet-error(name) = fixed(on-jet(name, "error, switching"), digits: 3)
#let jet-side(rival, quantity) = side(find(rows("ocean/gaps"), filter: rival, quantity: quantity))
#let ERRORS = ("error, switching", "error, staying")

*An ocean jet* (@jet). The paper is meant for large models, so we tried a wind-driven double gyre of 961 components. It is an idealised
jet on a coarse grid, and not the model that the paper cites. Six gauges observe its stream function $psi$, and it changes path about once in
#fixed(find(rows("ocean/rarity"), quantity: "time between switches").mean, digits: 0) time units. Each filter had eight tuning trials; the Var-nPF's varied $epsilon$,
the pseudo-observations' covariance and the jitter, with one guide an interval and a nudge at every step. *With ten particles the tuned Var-nPF follows a switch
sooner and more closely than the PF and the nPF.* Its error is #jet-error("Var-nPF"), against #jet-error("PF") for the PF and
#jet-error("Var-nPF, paper's options") with the paper's options. But an EnKF has #jet-error("EnKF"), for
#percent(on-jet("EnKF", "evaluations") / on-jet("Var-nPF", "evaluations")) of the evaluations, and a regression on the gauges alone has #jet-error("gauges alone").
A PF of equal cost ties it on a switch, and beats it on truths that stay. Twelve truths are too few to rank the false alarms.
#holds(("PF", "nPF").all(rival => (..ERRORS, "delay").all(quantity => jet-side(rival, quantity) == "below")), "it beats the small PF and nPF")
#holds(("EnKF", "gauges alone").all(rival => ERRORS.all(quantity => jet-side(rival, quantity) == "above")), "the EnKF and the gauges beat it")
#holds(ERRORS.map(quantity => jet-side("PF, equal cost", quantity)) == ("across", "above"), "a PF of equal cost catches up")

#figure(
  picture("ocean/summary", 94%, "Error, probability of the right jet, delay and false alarms for each filter on the ocean jet."),
  caption: [The ocean jet, with 95% intervals and each ensemble's size. The first three scores are over twelve truths that switch,
    and the false alarms over twelve that stay. The nudged filters use the adjoint.],
  placement: auto,
) <jet>

#place.flush()
= Limits

- We have not seen the authors' code, so all that we say of what they ran is inference. Other
  protocols may fit as well, such as one truth with new observations in each run.
- "Replicated" means that we could not tell the paper's number from ours, and no more. A number that
  misses shows that the text does not pin the experiment down, or that we misread it.
- Our ranges rest on a finite number of truths. A row's range has a margin for that, without which
  it missed too often on synthetic data. We added the margin after seeing the verdicts without it, and
  it makes both "replicated" and "not replicated" rarer.
- Our tuning grids are coarse and our tuning runs few, so any filter might do better. Trial runs shaped the Var-nPF's grid.
- The paper's numbers suggested the readings that we tried, and among so many some will fit by luck.

= Conclusion, and questions for the authors

The paper's central claim holds at its settings. Guidance from a 4D-Var path makes nudging gentler,
cheaper in model evaluations, and more accurate with ten particles. The idea also reaches further than the paper
tests it: to long intervals, 40 dimensions and the rare switches of an ocean jet. But that takes a wide background and stronger or
fresher nudges together, and the ensemble then understates its error. On Lorenz 63 and 96, 4D-Var alone is more
accurate at observation times, and on the jet an EnKF is. These answers would settle what we could not:

+ What is the formula of the RMSE?
+ Did each of a row's 100 runs have a new truth, and where did the truth start?
+ Does the code transpose the exponential in eq. (10), and over what time does it integrate?
+ Is the weight of eq. (11) computed from $v$ or from $u$?
+ What is the rule for a rollback, and does Table I count the controls that it drops?

*Reproducing this article.* The package `varnpf` is under the MIT licence. In a clone, `make` runs the
notebooks behind the replication, and `make all` the others too. Both typeset this text from the
folders `article/` and `figures/` alone, and fail if a result that it states has changed. The file
`figures/claims.csv` has a verdict on every published number, and the paper's words for each claim.
The results are those of varnpf #edition.version, on #edition.hardware. It ran Python #edition.python,
with #edition.packages.pairs().map(pair => pair.join(" ")).join(", ", last: " and ").

#set text(size: 8.8pt)
#set par(leading: 0.5em, spacing: 0.55em)
#bibliography("references.yml", title: "References", style: "ieee")
