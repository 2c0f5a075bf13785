//! The Russian names of the events that the shipped families put into reports.

/// An event of a user's own family keeps its name.
pub(super) fn russian(event: &str) -> &str {
    match event {
        "meter_power_off" | "power_down" | "power_failure" => "Пропадание питания",
        "magnetic_field_start" | "strong_dc_field_start" => "Воздействие магнитного поля",
        "rf_field_start" => "Воздействие ВЧ-поля",
        "terminal_cover_seal_tripped" | "terminal_cover_removed" => "Вскрытие клеммной крышки",
        "case_seal_tripped" | "case_opened" => "Вскрытие корпуса",
        "external_sensor_seal_tripped" => "Срабатывание внешнего датчика",
        "phase_a_ct_open" | "ct_open_l1" => "Обрыв трансформатора тока фазы A",
        "phase_b_ct_open" | "ct_open_l2" => "Обрыв трансформатора тока фазы B",
        "phase_c_ct_open" | "ct_open_l3" => "Обрыв трансформатора тока фазы C",
        "ct_shorted_start" => "Замыкание трансформатора тока",
        "current_without_voltage_start" => "Ток без напряжения",
        "phase_a_current_without_voltage_start" => "Ток без напряжения в фазе A",
        "phase_b_current_without_voltage_start" => "Ток без напряжения в фазе B",
        "phase_c_current_without_voltage_start" => "Ток без напряжения в фазе C",
        "reverse_power_flow_in_a_one_way_meter_start" | "current_reversed" => "Обратный поток мощности",
        "current_while_the_load_relay_is_open_start" => "Ток при выключенном реле",
        "phase_and_neutral_currents_differ" => "Небаланс токов фазы и нейтрали",
        "unauthorised_access_attempt" | "authentication_failed" => "Попытка несанкционированного доступа",
        "current_reversed_l1" => "Обратный ток фазы A",
        "current_reversed_l2" => "Обратный ток фазы B",
        "current_reversed_l3" => "Обратный ток фазы C",
        "current_bypass" => "Ток в обход счётчика",
        "earth_load" => "Нагрузка через землю",
        "neutral_disturbed" => "Воздействие на нейтраль",
        "missing_neutral" => "Обрыв нейтрали",
        "module_cover_removed" => "Вскрытие крышки модуля",
        "module_removed" => "Извлечение модуля связи",
        _ if ["mbus_fraud", "mbus_case_opened", "mbus_magnetic"].iter().any(|it| event.starts_with(it)) => {
            "Вмешательство в прибор M-Bus"
        }
        "decryption_failed" => "Ошибка расшифровки",
        "replay_attack" => "Повтор сообщения",
        "event_log_cleared" => "Очистка журнала",
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use crate::family::{Families, Role};

    #[test]
    fn every_reported_event_of_a_shipped_family_has_a_russian_name() {
        let mut count = 0;
        for family in Families::load(None).unwrap().iter() {
            for journal in &family.profiles {
                for (code, name) in journal.codes.iter() {
                    let roles = [&family.reports.outages, &family.reports.tampering]
                        .map(|it| it.role(&journal.name, *code));
                    if roles.iter().any(|role| matches!(role, Some(Role::Single | Role::Start))) {
                        assert_ne!(super::russian(name), name);
                        count += 1;
                    }
                }
            }
        }
        assert!(count > 30);
    }
}
