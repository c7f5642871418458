import { describe } from "@effect/vitest"
import { onPublicApi } from "./programs.ts"
import { protocolScenarios } from "./protocols.ts"

describe("on a Node whose private state has changed", () =>
  protocolScenarios(onPublicApi, { RENAMED: "._httpMessage" }))
