export type { ActorRun } from "./supervision/run.ts"
