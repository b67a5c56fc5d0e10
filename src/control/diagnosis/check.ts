// One line of `jobs:doctor`.

export interface Check {
  check: string
  status: 'ok' | 'warning' | 'fault'
  detail: string
  fix?: string
}

export function ok(check: string, detail: string): Check {
  return { check, status: 'ok', detail }
}

export function warning(check: string, detail: string, fix?: string): Check {
  return { check, status: 'warning', detail, fix }
}

export function fault(check: string, detail: string, fix?: string): Check {
  return { check, status: 'fault', detail, fix }
}
