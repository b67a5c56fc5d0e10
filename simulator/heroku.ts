// A local Heroku for the demo, tests and benchmarks: one app, and the Platform API in front of it.
import { PlatformApi } from './api.js'
import { App, type AppPlan } from './app.js'
import { enforceQuota } from './quota.js'

export class Heroku extends App {
  readonly api = new PlatformApi(this)

  static async start(plan: AppPlan = {}): Promise<Heroku> {
    const heroku = new Heroku(plan)
    if (plan.memoryLogMs) heroku.every(plan.memoryLogMs, () => enforceQuota(heroku))
    await heroku.api.listen()
    return heroku
  }

  protected get apiUrl(): string {
    return this.api.url
  }

  override async close(): Promise<void> {
    await Promise.all([super.close(), this.api.close()])
  }
}
