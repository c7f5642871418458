/**
 * The tables of workers and of throttles, with charts of their last minute.
 */
import type { LoadJson, SecondJson, StatusJson } from "../src/internal/health/model.ts"
import { byId, draw, make, toned, update } from "./dom.ts"
import { compact } from "./format.ts"
import type { Tone } from "./tones.ts"

type Series = keyof SecondJson

const width = 60
const colours: Readonly<Record<Series, Tone>> = { running: "busy", waiting: "warn", passed: "good", failed: "bad" }

/** A column for each second, the latest on the right, with `upper` on top of `lower`. Beside it stands the peak. */
const chart = (seconds: ReadonlyArray<SecondJson>, lower: Series, upper: Series): HTMLElement => {
  const peak = Math.max(0, ...seconds.map((second) => second[lower] + second[upper]))
  const height = Math.max(1, peak)
  const columns = (series: Series, base: (second: SecondJson) => number): SVGElement => {
    const steps = seconds.map((second, index) => {
      // One failure among thousands must still show.
      const size = second[series] === 0 ? 0 : Math.max(second[series], height / 20)
      return `M${width - seconds.length + index} ${Math.max(size, height - base(second))}v${-size}h1v${size}z`
    })
    return draw("path", { d: steps.join(""), "data-tone": colours[series], "data-series": series })
  }
  const frame = { viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none", role: "img" }
  return make(
    "div",
    { class: "chart" },
    draw(
      "svg",
      { ...frame, "aria-label": `The last minute, with a peak of ${peak}` },
      columns(lower, () => 0),
      columns(upper, (second) => second[lower])
    ),
    make("span", { title: "The peak" }, peak === 0 ? "" : compact(peak))
  )
}

const row = ({ failed, lastMinute, limit, name, passed, running, waiting }: LoadJson): HTMLElement => {
  const number = (content: Node | string) => make("td", { class: "number" }, content)
  const hasJustFailed = lastMinute.some((second) => second.failed > 0)
  return make(
    "tr",
    {},
    make("td", { title: name }, make("span", { class: "name" }, name)),
    number(limit === undefined ? compact(running) : `${compact(running)} of ${compact(limit)}`),
    number(toned(waiting > 0 ? "warn" : "plain", compact(waiting))),
    make("td", {}, chart(lastMinute, "running", "waiting")),
    number(compact(passed)),
    number(toned(hasJustFailed ? "bad" : "plain", compact(failed))),
    make("td", {}, chart(lastMinute, "passed", "failed"))
  )
}

export const showLoad = (status: StatusJson): void => {
  for (const id of ["actorLoad", "throttleLoad"] as const) {
    byId(`${id}-section`).hidden = status[id] === undefined
    update(byId(id), (status[id] ?? []).map(row))
  }
}
