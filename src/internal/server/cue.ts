export { draining } from "./drainSignal.ts"
